"""What a user states, and its copy for compiled code."""
