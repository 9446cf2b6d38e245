"""Judging fitted models: comparison, tests, choice of terms, residuals and validation."""
