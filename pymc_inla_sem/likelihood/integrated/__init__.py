"""Likelihoods that are a numerical integral for each case: the sum over nodes, and the kinds that use it."""
