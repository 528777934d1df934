"""The sum over nodes, and the two integrands that it serves."""
