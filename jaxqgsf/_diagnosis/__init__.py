"""Checks of a model and a method against a log."""
