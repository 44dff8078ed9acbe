"""The one place that knows which contact law a problem has."""

from .._contact.cone import EXACT, Leeway
from .._contact.penalty import Penalty
from .._model.structure import System
from .cutting import Cutting
from .hybrid import Hybrid
from .integrators import Implicit, Integrator
from .stepper import Stepper
from .sweeping import Sweeping


def stepper_for(
    system: System,
    integrator: Integrator,
    penalty: Penalty,
    leeway: Leeway = EXACT,
    final: bool = False,
    cut: bool = True,
) -> Stepper:
    """The stepper of the system's law. A loop that ends its steps on switches needs no `cut`."""
    events = system.structure.has_events and isinstance(integrator, Implicit)
    law = (Hybrid if events else Sweeping)(system, integrator, penalty, leeway, final)
    return Cutting(law) if cut and system.structure.cutting else law
