"""The Numba kernel of the ordinal likelihood. `rows` is its entry, and says how the other modules fit in."""
