"""From a log to the signal behind it, with no model given."""
