"""This package assesses fitted models: comparison, significance tests, term selection, diagnostics and validation."""
