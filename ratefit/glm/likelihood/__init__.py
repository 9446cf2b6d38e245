"""The penalised log-likelihood of a model on a dataset, with its gradient and Hessian."""
