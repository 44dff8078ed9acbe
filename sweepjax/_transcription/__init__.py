"""From a problem to finitely many numbers: its scales, guesses, variables and objective."""
