"""Numba kernels for the log-likelihood and its gradient, compiled once per installation."""
