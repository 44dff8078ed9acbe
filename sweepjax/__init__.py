"""Optimal control of sweeping processes, by an exponential penalty and autodiff gradients."""

# JAX's settings must be made before anything else touches JAX.
from ._core.runtime import configure as _configure

_configure()

from . import problems, sets
from ._api.compare import compare
from ._api.simulate import simulate
from ._api.solve import solve
from ._api.solve_batch import solve_batch
from ._core.status import SolveError, Status
from ._integration.feedback import Policy
from ._integration.integrators import RK4, Adaptive, Implicit
from ._model.controls import Ball, Box, Product, Simplex
from ._model.free import Free
from ._model.mechanics import Friction
from ._model.problem import Constants, FreeTime, Problem
from ._optimization.methods.nelder_mead import NelderMead
from ._optimization.methods.newton import Newton
from ._optimization.schedules import FixedGamma, LinearSchedule
from ._results.comparison import Comparison
from ._results.files import load
from ._results.journal import Journal
from ._results.solution import Batch, Solution
from ._results.trajectory import Trajectory
from .sets._floor import Floor

__version__ = "0.2.0"

__all__ = [
    "RK4",
    "Adaptive",
    "Ball",
    "Batch",
    "Box",
    "Comparison",
    "Constants",
    "FixedGamma",
    "Floor",
    "Free",
    "FreeTime",
    "Friction",
    "Implicit",
    "Journal",
    "LinearSchedule",
    "NelderMead",
    "Newton",
    "Policy",
    "Problem",
    "Product",
    "Simplex",
    "Solution",
    "SolveError",
    "Status",
    "Trajectory",
    "compare",
    "load",
    "problems",
    "sets",
    "simulate",
    "solve",
    "solve_batch",
]
