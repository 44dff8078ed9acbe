"""Direct transcriptions, whose unknowns include the states, and the method that solves them."""
