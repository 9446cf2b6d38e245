"""The distributions of the amount of a claim."""
