"""Covariances, overdispersion and contrasts of a fitted model."""
