"""Normal theory: continuous variables, with the latent ones integrated out exactly."""
