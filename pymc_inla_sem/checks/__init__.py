"""What a fit checks of itself. Each check returns findings, and a sound fit has no warning."""
