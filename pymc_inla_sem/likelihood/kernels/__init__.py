"""What the kernels of all likelihoods share."""
