"""This package scores models on records that they were not fitted to: cross-validation folds, or a hold-out."""
