"""Factor scores, predictions and imputations."""
