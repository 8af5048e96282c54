"""Simulation with the filter in the loop, and the gradient of an expected cost."""
