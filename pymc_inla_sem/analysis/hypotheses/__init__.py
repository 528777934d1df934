"""Probabilities and Bayes factors for statements about the parameters."""
