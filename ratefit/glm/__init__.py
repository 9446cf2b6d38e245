"""The estimation of one model, from its likelihood to its covariance and its goodness of fit."""
