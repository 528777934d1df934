"""What the Numba kernels share: lanes, matrices, plans, and compiling once per installation."""
