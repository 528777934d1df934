"""Robust spread: the scores of the cases, and the sandwich that is made of them."""
