"""How well one model fits."""
