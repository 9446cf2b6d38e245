"""The variance components of the penalised terms, estimated by REML: Laplace's approximate marginal likelihood.

`reml.py` has the outer iteration, and `marginal_likelihood.py` the notation.
"""
