"""From the table's rows to the free quantities that carry the priors, under ties and constraints."""
