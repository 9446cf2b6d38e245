"""A rating plan is applied here to the rows of a file."""
