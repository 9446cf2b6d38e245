"""Turns rating variables into the terms of a model: factors, bands, slopes, splines, smooths and random effects.

A term reads its column, learns its levels and encodes the records. It knows nothing of families or solvers.
"""
