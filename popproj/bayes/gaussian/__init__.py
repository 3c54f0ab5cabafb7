"""The Gaussian approximation of a model's posterior."""
