"""The parameter table and its likelihood as an ordinary PyMC model."""
