"""Which single change would improve a model."""
