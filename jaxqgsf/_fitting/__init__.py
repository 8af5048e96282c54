"""Maximum-likelihood estimates of a model."""
