"""The method, forces and plan that the settings ask for, in a plain call and in a traced one."""

import math

from ..._contact.penalty import Forces
from ..._integration.decision import Decision
from ..._integration.integrators import Adaptive, Implicit
from ..._model.structure import Structure
from ..._transcription.scales import Scales
from ..._transcription.variables import variable_count
from ..continuation.course import RULES, Plan
from ..methods.lbfgs import LBFGS
from ..methods.method import Method
from ..methods.nelder_mead import NelderMead
from ..methods.newton import NEWTON, Newton, obstacle
from ..methods.optax_steps import DEFAULT, optax_method
from ..schedules import LinearSchedule
from .records import Settings

# After so many evaluations L-BFGS hands over, and Newton's method goes on to the next multipliers.
_PATIENCE = 200
# The paper's schedules compare penalized costs, so they resolve those near 0 more finely.
_PAPER_FLOOR = 1e-3
_MODEL_SHARE = 1e-4  # of their accuracy, which an optimizer with a quadratic model may leave


def may_use_newton(structure: Structure, settings: Settings) -> bool:
    """Whether Newton's method can take the problem, and the settings let it."""
    return not (settings.alone or obstacle(structure, settings.integrator, settings.intervals))


def may_use_barrier(structure: Structure, settings: Settings) -> bool:
    """Explicit steps could cross the barrier's pole, and neighbour lists need a short reach."""
    implicit = isinstance(settings.integrator, Implicit)
    return implicit and structure.layout.complete and settings.schedule is None


def method_for(settings: Settings, decision: Decision, newton: bool) -> Method:
    """L-BFGS also stands in for Newton's method where that cannot run, and judges a simplex."""
    choice = settings.optimizer
    if newton:
        return NEWTON
    if isinstance(choice, Newton | NelderMead) or (choice is None and settings.finish):
        return LBFGS
    return optax_method(choice or DEFAULT, bool(settings.finish), variable_count(decision))


def fixed_substeps(structure: Structure, settings: Settings) -> int | None:
    """`Adaptive` chooses its own steps between nodes, at which path inequalities are looked at."""
    if isinstance(settings.integrator, Adaptive):
        return 16 if structure.lengths["path_inequalities"] else 1
    return settings.integrator.substeps


def forces_for(structure: Structure, settings: Settings, scales: Scales) -> Forces:
    """Under the paper's schedules a level is γ itself."""
    return Forces.unit(structure.penalties) if settings.schedule else scales.forces


def schedule_tolerance(settings: Settings, accuracy: float) -> float:
    """An optimizer that runs alone would spend its whole budget on the further digits."""
    return accuracy * (RULES.share if settings.alone else _MODEL_SHARE)


def plan_for(
    structure: Structure, settings: Settings, scales: Scales, newton: bool, barrier: bool
) -> Plan:
    """All of a plan but its `top`, `tolerance`, `limits` and `x0`."""
    may_hand_over = not newton and may_use_newton(structure, settings)
    impatient = newton or (may_hand_over and settings.optimizer is None)
    return Plan(
        forces=forces_for(structure, settings, scales),
        top=None,
        tol=settings.tol,
        tolerance=None,
        limits=None,
        unit_weights=scales.unit_weights,
        x0=None,
        cost_scale=scales.cost,
        least_cost=scales.least_cost,
        floor=settings.floor * (_PAPER_FLOOR if settings.schedule else 1.0),
        barrier_below=(math.inf if newton else RULES.firm) if barrier else 0.0,
        given=settings.schedule is not None,
        final=not isinstance(settings.schedule, LinearSchedule),
        budget=settings.max_evaluations,
        patience=_PATIENCE if impatient else settings.max_evaluations,
        may_hand_over=may_hand_over,
    )
