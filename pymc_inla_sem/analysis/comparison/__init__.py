"""Several models, or several samplers, side by side."""
