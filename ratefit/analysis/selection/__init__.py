"""This package selects a model's terms and interactions, and the bands and groups of its `auto` variables."""
