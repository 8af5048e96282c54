"""The states given the whole log: their moments, and samples of their paths."""
