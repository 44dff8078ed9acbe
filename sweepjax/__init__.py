"""Optimal control of sweeping processes, by an exponential penalty and autodiff gradients."""

# JAX's settings must be made before anything else touches JAX.
from ._runtime import configure as _configure

_configure()

from . import problems, sets
from ._compare import Comparison, compare
from ._controls import Ball, Box, Product, Simplex
from ._files import load
from ._integration.integrators import RK4, Adaptive, Implicit
from ._journal import Journal
from ._optimization.nelder_mead import NelderMead
from ._optimization.schedules import FixedGamma, LinearSchedule
from ._problem import Constants, FreeTime, Problem
from ._simulate import simulate
from ._solution import Batch, Solution
from ._solve import solve
from ._solve_batch import solve_batch
from ._status import SolveError, Status
from ._trajectory import Trajectory

__version__ = "0.1.0"

__all__ = [
    "RK4",
    "Adaptive",
    "Ball",
    "Batch",
    "Box",
    "Comparison",
    "Constants",
    "FixedGamma",
    "FreeTime",
    "Implicit",
    "Journal",
    "LinearSchedule",
    "NelderMead",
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
