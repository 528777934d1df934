"""All that is decided about an SEM before PyMC: its description, units, priors and starting values."""
