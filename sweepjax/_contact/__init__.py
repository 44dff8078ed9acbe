"""The penalized normal cone, and one implicit stage."""
