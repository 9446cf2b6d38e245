"""This package reads a claims file, joins it to the policies, and reconciles the two."""
