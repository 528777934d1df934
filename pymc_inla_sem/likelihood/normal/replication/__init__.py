"""Data that the model could have given, and the posterior predictive check against them."""
