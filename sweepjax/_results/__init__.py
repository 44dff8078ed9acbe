"""Solutions, trajectories, their files, and the journal."""
