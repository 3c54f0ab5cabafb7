"""What a model declares: priors, terms, the likelihood and the design."""
