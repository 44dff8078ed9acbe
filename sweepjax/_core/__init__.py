"""JAX's settings, checks on numbers, and statuses."""
