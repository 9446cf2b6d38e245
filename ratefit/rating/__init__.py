"""This package applies a rating plan to the rows of a file, to price them or to measure the rate impact."""
