"""General numerical methods. They know nothing of SEM or PyMC."""
