"""The one place that knows which contact law a problem has."""

from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty
from .._model.structure import System
from .cutting import Cutting
from .hybrid import Hybrid
from .integrators import Implicit, Integrator
from .stepper import Stepper
from .sweeping import Sweeping


def law_for(
    system: System,
    integrator: Integrator,
    penalty: Penalty,
    leeway: Leeway = EXACT,
    final: bool = False,
) -> Stepper:
    """The stepper of the system's law, for a time loop that ends its own steps on switches."""
    events = system.structure.has_events and isinstance(integrator, Implicit)
    return (Hybrid if events else Sweeping)(system, integrator, penalty, leeway, final)


def stepper_for(
    system: System,
    integrator: Integrator,
    penalty: Penalty,
    leeway: Leeway = EXACT,
    final: bool = False,
) -> Stepper:
    """The same for a given grid."""
    law = law_for(system, integrator, penalty, leeway, final)
    return Cutting(law) if system.structure.cutting else law
