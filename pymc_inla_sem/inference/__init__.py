"""The approximation, stage by stage, on a batched log density. Knows nothing of SEM or PyMC."""
