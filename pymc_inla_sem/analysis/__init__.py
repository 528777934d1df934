"""What is computed from posterior draws: estimates, scores, fit and comparison."""
