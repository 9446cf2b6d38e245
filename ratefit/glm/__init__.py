"""The estimation of one model, from its likelihood to its covariance and its goodness of fit.

Start at `fit.py`. Three words are used throughout:

- A *predictor* is a parameter's value on its link scale, for each record. The first is the log of the mean.
- A *sparse effect* is a random effect with so many levels that it is kept out of the dense matrices, and is eliminated
  by a Schur complement. All other coefficients are *dense*.
- A *unit* is a set of rows that is independent of the others: a policy if the config names one, and else a single row.
"""
