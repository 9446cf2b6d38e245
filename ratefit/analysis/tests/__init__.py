"""Tables of coefficients, the ranking of models, and significance tests."""
