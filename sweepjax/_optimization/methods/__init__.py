"""The ways to minimize one objective. All but Nelder-Mead are pure, and run in the loop."""
