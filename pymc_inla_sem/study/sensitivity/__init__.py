"""How far other priors move the answer."""
