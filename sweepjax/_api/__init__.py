"""The entry points, their options, and progress."""
