"""Figures of estimates, effects and items."""
