"""What a fit keeps of its model and its method, and reading that back from any released format."""
