"""This package checks cells, rows and whole files for anything that would silently give a wrong figure."""
