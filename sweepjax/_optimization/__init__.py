"""Optimization of the controls, one penalized problem after another."""
