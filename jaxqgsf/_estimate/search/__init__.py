"""Choosing and fitting a model for one sensor, and smoothing with it, in seconds."""
