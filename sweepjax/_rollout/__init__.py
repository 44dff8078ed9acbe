"""The time loops of the event-driven stepper: one finds a mesh, and one replays it."""
