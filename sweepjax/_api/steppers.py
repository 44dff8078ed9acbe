"""Which stepper `simulate` takes, and what fixed time-stepping may skip."""

import warnings
from typing import Any

import jax

from .._contact.penalty import Penalty
from .._core.arguments import (
    is_traced,
)
from .._integration.events import outpaced
from .._integration.integrators import Implicit, Integrator
from .._integration.paths import Setup
from .._model.structure import Model
from .._rollout.accuracy import (
    has_fixed_events,
    is_event_driven,
)


def is_real(model: Model, penalty: Penalty) -> bool:
    """Whether this is known to be the real process, and no penalized one."""
    return not model.structure.penalties or not (is_traced(penalty) or penalty.softness.any())


def is_by_events(model: Model, integrator: Integrator, penalty: Penalty) -> bool:
    """Whether the event-driven stepper takes this simulation."""
    suits = has_fixed_events if integrator.substeps else is_event_driven
    return isinstance(integrator, Implicit) and is_real(model, penalty) and suits(model.structure)


def warn_if_outpaced(model: Model, integrator: Integrator, setup: Setup) -> None:
    """Fixed time-stepping does not end its steps on the switches of the set."""
    if not (integrator.substeps and "constraints" in model.structure.switching):
        return
    steps = integrator.substeps * len(setup.controls)

    def warn(found: Any) -> None:
        if found:
            text = (
                f"the set changes course more than once within one of the {steps:,} steps, so a "
                "contact may be skipped. Use more substeps, or sj.Implicit()."
            )
            warnings.warn(text, RuntimeWarning, stacklevel=6)

    inputs = model.data, setup.horizon
    if is_traced(inputs):
        jax.debug.callback(warn, outpaced(model.structure, steps, *jax.lax.stop_gradient(inputs)))
    else:
        with jax.core.eval_context():
            warn(outpaced(model.structure, steps, *inputs))
