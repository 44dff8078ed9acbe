"""The next γ, multipliers and weights, as one pure function: `stages.advance`."""
