"""The choices of how γ is raised. The default, which needs no object, is in `continuation`."""

import math

import equinox as eqx

from .._core.arguments import MAX_BATCH, positive, whole


class LinearSchedule(eqx.Module):
    """Algorithm 1 of Nour's paper: γ = start + k·step until two penalized costs differ by ≤ tol.

    Each stage starts from its own x0^k and from the controls of the stage before.
    """

    start: float = eqx.field(static=True)
    step: float = eqx.field(static=True)
    tol: float = eqx.field(static=True)
    max_stages: int = eqx.field(static=True)

    def __init__(self, start: float, step: float, tol: float, max_stages: int = 1000) -> None:
        self.start = positive("LinearSchedule start (the first gamma)", start)
        self.step = positive("LinearSchedule step", step)
        self.tol = positive("LinearSchedule tol", tol)
        self.max_stages = whole("LinearSchedule max_stages", max_stages, MAX_BATCH)

    def gamma_at(self, stage: int) -> float:
        """γ of a stage, counted from 0."""
        return self.start + stage * self.step


class FixedGamma(eqx.Module):
    """Solve the one penalized problem with this γ. `math.inf` is the sweeping process itself."""

    gamma: float  # it may be traced

    def __init__(self, gamma: float = math.inf) -> None:
        self.gamma = positive("gamma", gamma, infinite=True)

    def gamma_at(self, stage: int) -> float:
        """γ of a stage."""
        return self.gamma


Schedule = LinearSchedule | FixedGamma
