"""Data from a population, whose values are written in the syntax or come from a fit."""
