"""This package takes a model's indicated rates to the selected ones. `selector.py` has the order of the steps."""
