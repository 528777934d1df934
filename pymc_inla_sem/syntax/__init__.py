"""Text in lavaan syntax to statements. Knows nothing of data or PyMC."""
