"""Checks of cells, rows and whole files, for whatever would give a quietly wrong figure."""
