"""Direct, indirect and total effects, found from the paths of the model."""
