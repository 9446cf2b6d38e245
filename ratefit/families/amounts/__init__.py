"""Laws of the cost of claims. Each takes the log of the expected cost as its mean's predictor."""
