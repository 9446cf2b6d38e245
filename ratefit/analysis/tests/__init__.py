"""This package makes the statistical tables: coefficients, terms, the ranking of models, and significance tests."""
