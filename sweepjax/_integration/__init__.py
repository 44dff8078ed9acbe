"""Time stepping of the penalized ODE and of the sweeping process, and its adjoint."""
