"""Measurements, run on demand with `make bench`. None of them is a test."""
