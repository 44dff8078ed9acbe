from . import _runtime
_runtime.configure()
from . import problems, sets
from ._controls import Ball, Box, Product, Simplex
from ._integration.integrators import RK4, Adaptive, Implicit
from ._problem import Constants, FreeTime, Problem
from ._simulate import simulate
from ._status import SolveError, Status
