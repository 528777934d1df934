"""What differs between the two PyMC stacks, and what we take from PyMC beyond its documented interface."""
