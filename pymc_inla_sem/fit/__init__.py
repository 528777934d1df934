"""Running the stages on a PyMC model, and packing the result as ArviZ data."""
