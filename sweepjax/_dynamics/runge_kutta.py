"""One step of Tsitouras's explicit Runge-Kutta pair of orders 5 and 4, with its dense output.

The field is evaluated at one place in the code, in a loop over the rows of a longer tableau:

    row 0        the start, which is then projected onto the held quantities
    rows 1 to 7  the stages. The last is the end of the step, which is projected likewise
    rows 8 to 10 the dense output at a quarter, a half and three quarters of the step

So the guards and the forces are known at five equally spaced *samples*, the ends among them.
"""

from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._contact.linear import matmul, matvec
from .._core.arguments import AnyArray
from .._integration.dense import SHARES
from .modes import Modes
from .process import Augmented, Control, Field, Process, Time

ORDER = 5
_SAMPLE_ROWS = 1, 8, 9, 10, 7


class _Tableau(NamedTuple):
    """Weights on the seven stages."""

    rows: Float[Array, "11 7"]
    times: Float[np.ndarray, " 11"]  # as shares of the step
    error: Float[np.ndarray, " 7"]  # the difference of the two orders
    integrals: Float[np.ndarray, "5 5"]  # up to each sample, of the quartic through all five


@jax.jit
def _dense_weights() -> Float[Array, "3 7"]:
    """XLA folds the few operations on constants that diffrax's dense output takes."""
    none = jnp.zeros(7)
    dense = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=none, y1=none, k=jnp.eye(7))
    return jax.vmap(dense.evaluate)(SHARES[1:-1])


def _tableau() -> _Tableau:
    solver, inner = diffrax.Tsit5, _dense_weights()
    stages = [np.pad(row, (0, 7 - len(row))) for row in solver.tableau.a_lower]
    powers = np.arange(1, 6)
    integrals = (
        SHARES[:, None] ** powers / powers @ np.linalg.inv(np.vander(SHARES, increasing=True))
    )
    return _Tableau(
        rows=jnp.concatenate([np.zeros((2, 7)), np.array(stages), inner]),
        times=np.array([0.0, 0.0, *solver.tableau.c, *SHARES[1:-1]]),
        error=np.asarray(solver.tableau.b_error),
        integrals=integrals,
    )


class Step(NamedTuple):
    """A step in one mode, whether or not that mode is right all along it."""

    end: Augmented
    states: Float[Array, "5 width"]  # at the samples
    fields: Field  # with a row for each sample
    error: Augmented  # the estimate of the local error, anywhere in the step


class _Evaluations(NamedTuple):
    """What some rows of the tableau give."""

    start: Augmented  # after its projection
    slopes: Float[Array, "7 width"]
    fields: Field  # with a row for each


def _evaluations(
    process: Process, count: int, t: Time, h: Time, y: Augmented, u: Control, modes: Modes
) -> _Evaluations:
    tableau = _tableau()

    def evaluate(carry: tuple[Array, Array], row: tuple[AnyArray, ...]) -> tuple[tuple, Field]:
        (start, slopes), (weights, share, number) = carry, row
        point = start + h * matvec(slopes.T, weights)
        field = process.field(t + share * h, point, u, modes)
        start = jnp.where(number == 0, start + field.correction, start)
        slopes = jnp.where(np.arange(1, 8)[:, None] == number, field.velocity, slopes)
        return (start, slopes), field

    rows = tableau.rows[:count], tableau.times[:count], np.arange(count)
    (start, slopes), fields = lax.scan(evaluate, (y, jnp.zeros((7, y.size))), rows)
    return _Evaluations(start, slopes, fields)


def _states(found: _Evaluations, h: Time) -> Float[Array, "5 width"]:
    weights = jnp.stack([_tableau().rows[row] for row in _SAMPLE_ROWS])
    return found.start + h * matmul(weights, found.slopes)


def retake_step(
    process: Process, t: Time, h: Time, y: Augmented, u: Control, modes: Modes
) -> tuple[Float[Array, "5 width"], Field]:
    """The states at the samples of a step that is known to stand, and the field at its end."""
    found = _evaluations(process, 8, t, h, y, u, modes)
    end = jax.tree.map(lambda part: part[-1], found.fields)
    return _states(found, h) + (SHARES == 1)[:, None] * end.correction, end


def take_step(process: Process, t: Time, h: Time, y: Augmented, u: Control, modes: Modes) -> Step:
    """The step of length h from y at the time t."""
    tableau, found = _tableau(), _evaluations(process, 11, t, h, y, u, modes)
    (start, slopes, fields), states = found, _states(found, h)
    samples = jax.tree.map(lambda part: jnp.stack([part[row] for row in _SAMPLE_ROWS]), fields)
    # The second estimate resolves the forces while they hold the state still. The third integrates
    # the field along the dense output, which gains an order, and so measures that output's error.
    errors = [matvec(part.T, tableau.error) * h for part in (slopes, fields.drift[1:8])]
    errors += [*(h * matmul(tableau.integrals[1:], samples.velocity) - (states[1:] - start))]
    error = jnp.abs(jnp.stack(errors)).max(0)
    return Step(states[-1] + samples.correction[-1], states, samples, error)
