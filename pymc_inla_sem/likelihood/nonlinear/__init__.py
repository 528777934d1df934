"""Products with a factor, and random slopes: models that are linear once a few variables are given."""
