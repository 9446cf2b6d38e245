"""This package compares a tariff with the claims of a new period. `monitor.py` has the order of the steps."""
