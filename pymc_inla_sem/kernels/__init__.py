"""What all Numba kernels share: lanes, matrices, plans, and compiling once per installation."""
