"""The event-driven stepper: the real process as a smooth ODE in each of its modes."""
