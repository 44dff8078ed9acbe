"""One penalized problem on one grid, as a function of finitely many variables."""
