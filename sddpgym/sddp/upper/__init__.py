"""A deterministic upper bound, from an inner approximation of the cost-to-go."""
