"""Parameters, standardised values, implied moments and reliability."""
