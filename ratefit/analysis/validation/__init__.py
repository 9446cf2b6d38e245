"""Scores of models on records that they were not fitted to."""
