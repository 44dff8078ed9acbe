"""The law with events: friction, impacts, switches in the state, and sets that depend on it."""
