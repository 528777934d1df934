"""Hamiltonian Monte Carlo that moves the approximation's draws to the real posterior."""
