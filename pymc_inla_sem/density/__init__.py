"""Any continuous PyMC model as a batched log density with its gradient."""
