"""The derivative of an optimum in the numbers of its problem, by the implicit function theorem."""
