"""An opening: the relaxed transcription is solved again and again, as its contacts get tighter.

No path is simulated, so none can crash. After each solve the units are those of the path so far.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._integration.decision import Decision
from .._integration.feedback import Policy
from .._model.structure import Model
from . import relaxed
from .interior import Ending, InteriorPoint
from .stages import Stages, Unknowns
from .tracking import tracking_policy
from .transcription import Transcription, Units

_STEPS, _LEAST_SUBSTEPS, _MOST_STEPS = 80, 2, 4096
_LONGEST_STEP = 1.0  # times the fastest time scale of f
_TIGHTEST, _TIGHTENING = 1e-4, 10**0.5  # the last ε, and the factor from one to the next
_BARRIER = 0.1  # the most μ, over ε. Under a much smaller one the steps jam against the bounds
_FEASIBLE = 0.01  # of √ε
_LEAST_SOFTNESS = 1e-6  # under a stiffer penalty the steps would crawl
_ITERATIONS = 100  # for each ε
_FORCE = 4.0  # a unit force moves the state by so many units within the horizon
_SHRINKING = 0.4  # the least share of a unit that the next solve keeps
_COST_FACTORS = {Ending.CONVERGED: 0.2, Ending.STALLED: 0.2, Ending.INFEASIBLE: 100.0}
_HOPELESS = 30.0  # times the cost of a rival
_RETRIES = 2  # of an ε whose constraints were not met


class Recipe(NamedTuple):
    """How an opening begins. Each tends to lead to other local minima."""

    looseness: float  # the first ε
    softness: float  # the first δ. Under a large one, the states may jump to where the cost is low
    barrier: float  # the first μ
    pull: float = 0.0  # of the first states, over ε². It holds the path near them while ε is large


class Opened(NamedTuple):
    """The end of an opening."""

    policies: list[Policy]  # with different gains
    cost: float  # on its own steps
    ending: Ending
    units: Units


def _stages(model: Model, x0: np.ndarray, edges: np.ndarray, *looseness: np.ndarray) -> Stages:
    """Steps between these shares of the horizon, with one ε and one set of units, or with 1."""
    scheme, count = relaxed.scheme(model.structure), len(edges) - 1
    given = looseness or (np.ones(()), np.ones(scheme.own), np.ones(scheme.own))
    repeated = (np.repeat(np.asarray(part)[None], count, 0) for part in given)
    return Stages(model, scheme, x0, relaxed.Span(edges[:-1], np.diff(edges), *repeated))


def expect_opening(model: Model) -> None:
    """Begin to compile."""
    _stages(model, model.problem.x0, np.arange(2.0)).expect()


class Opener:
    """Makes openings of one problem on one mesh. `least_cost` is the least unit of the cost."""

    def __init__(
        self, model: Model, x0: np.ndarray, guess: Decision, units: Units, least_cost: float
    ) -> None:
        self.model, self.x0, self.shares, self.least_cost = model, x0, guess.shares, least_cost
        intervals, shares = len(guess.controls), guess.times / guess.horizon
        stable = math.ceil(self._fastest(guess) * np.diff(shares).max() / _LONGEST_STEP)
        substeps = max(-(-_STEPS // intervals), _LEAST_SUBSTEPS, min(stable, _MOST_STEPS))
        self.fits = substeps * intervals <= _MOST_STEPS
        positions = np.arange(substeps * intervals * self.fits + 1) / substeps
        self.edges = np.interp(positions, np.arange(intervals + 1), shares)
        self.intervals = positions[:-1].astype(int)
        self.units = units

    def _fastest(self, guess: Decision) -> float:
        """The largest |λ|·T of ∂f/∂x at the start, from a very short step."""
        stages, n = _stages(self.model, self.x0, np.array([0, 1e-7])), len(self.x0)
        jacobian = stages.jacobians(stages.unknowns(guess, self.x0, np.zeros(1, int)))[0]
        rates = np.nan_to_num(jacobian[1 : 1 + n, :n] - np.eye(n), False, 0, 0, 0) / 1e-7
        return float(np.abs(np.linalg.eigvals(rates)).max())

    def _program(self, z: Unknowns, units: Units, looseness: float) -> Transcription:
        """The transcription, with the forces and the rows in the units that they have at z."""
        structure, count = self.model.structure, len(z)
        plain = Transcription(_stages(self.model, self.x0, self.edges), self.intervals, units)
        columns, rows, jacobians = plain.columns, plain.rows, plain.stages.jacobians(z)
        effects = np.nan_to_num(jacobians[:, 1:][:, columns.x, columns.own]) / units.states[:, None]
        effects = np.linalg.norm(effects, axis=1).max(0)
        forces = _FORCE / count / np.where(effects > 0, effects, 1.0)
        forces[structure.r + structure.elements.count :] = 1.0
        plain.units[columns.own] = forces
        sizes = plain.slopes(jacobians).max(0)
        quantities = np.where(sizes > 0, sizes, 1.0)[rows["quantities"]]

        stages = _stages(self.model, self.x0, self.edges, np.array(looseness), forces, quantities)
        program = Transcription(stages, self.intervals, units)
        program.units = plain.units
        sizes[rows["gaps"].start : rows["quantities"].start] = 1.0
        program.scale(sizes)
        for name in ("gaps", "bounds", "relaxed"):
            joints = rows[name].start + np.flatnonzero(structure.layout.equalities)
            program.below[:, rows[name]], program.below[:, joints] = True, False
        program.equal[:, rows["gaps"]] = structure.layout.equalities
        program.below[:, rows["paths"]] = True
        return program

    def _cost_unit(self, stages: Stages, z: Unknowns) -> float:
        """The cost of holding the first states, and with that of a typical control."""
        moved = z.copy()
        moved[:, stages.columns.u] += self.units.controls
        size = sum(abs(stages.outputs(one)[:, 0].sum()) for one in (z, moved))
        return min(size, self.units.cost) if size > self.least_cost else self.units.cost

    def _fitted(self, units: Units, method: InteriorPoint, ending: Ending) -> Units:
        """The cost of a path that breaks its constraints says little, and may weigh too much."""
        least = _COST_FACTORS[ending] * units.cost
        ranges, columns = np.ptp(method.z, axis=0), method.program.columns
        return units._replace(
            states=np.maximum(ranges[columns.x], _SHRINKING * units.states),
            controls=np.maximum(ranges[columns.u] / 2, _SHRINKING * units.controls),
            cost=max(abs(method.cost) * units.cost, least, self.least_cost),
        )

    def open(
        self,
        recipe: Recipe,
        decision: Decision,
        states: Callable[[Float[np.ndarray, " K"]], np.ndarray],
        count: Callable[[], None],
        rival: float,
    ) -> Opened:
        """From this decision, and the `states` at any shares of the horizon.

        It gives up if it stalls far above the cost of a `rival` opening.
        """
        stages, looseness = _stages(self.model, self.x0, self.edges), recipe.looseness
        z = stages.unknowns(decision, states(self.edges[:-1]), self.intervals)
        z[:, z.shape[1] - self.model.structure.elements.surfaces.count :] = 0.5
        units = self.units._replace(cost=self._cost_unit(stages, z))
        program = self._program(z, units, looseness)
        method = InteriorPoint(program, z, 0.0, recipe.softness, 1.0, count, _LEAST_SOFTNESS)
        infeasible = 0
        while True:
            method.program.anchor = z
            method.program.pulls[stages.columns.x] = recipe.pull * looseness**2 / len(z)
            method.barrier = barrier = min(recipe.barrier, _BARRIER * looseness)
            ending = method.minimize(barrier, _FEASIBLE * math.sqrt(looseness), _ITERATIONS)
            units = self._fitted(units, method, ending)
            if ending is Ending.INFEASIBLE:
                infeasible += 1
            else:
                looseness /= _TIGHTENING
            excess = method.cost * method.program.cost_unit - rival
            hopeless = ending is Ending.STALLED and excess > _HOPELESS * abs(rival)
            failed = hopeless or infeasible > _RETRIES or not np.isfinite(units.cost)
            if failed or looseness < _TIGHTEST / 2:
                break
            method.take_over(self._program(method.z, units, looseness))
        # Gains that count on the contacts do nothing for a body that friction holds. Those that
        # take the forces as given push against whatever holds it.
        policies = [
            tracking_policy(method, ("gaps", "bounds", "relaxed"), stages.columns.own, self.shares),
            tracking_policy(method, (), slice(0), self.shares),
        ]
        return Opened(policies, method.cost * method.program.cost_unit, ending, units)
