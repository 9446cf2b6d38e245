"""The distributions of the cost of a claim."""
