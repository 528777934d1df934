"""The rows that a model uses: groups, holes, clusters, and their descriptive statistics."""
