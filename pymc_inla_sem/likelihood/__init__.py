"""The likelihood of a parameter table, with the latent variables integrated out."""
