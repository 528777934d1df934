"""Statements to the parameter table: defaults, ties, constraints and priors. Knows nothing of PyMC."""
