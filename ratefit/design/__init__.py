"""The effects of a linear predictor, the layout of their coefficients, and products with the design matrix."""
