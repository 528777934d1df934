"""Numba kernels for the normal log-likelihood and its gradient."""
