"""Lays out the effects and coefficients of a linear predictor, and computes products with its design matrix."""
