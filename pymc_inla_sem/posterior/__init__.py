"""A PyMC model with its SEMs, as the stages of a fit and the checks see it."""
