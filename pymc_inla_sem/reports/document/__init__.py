"""The report of a fit as a file."""
