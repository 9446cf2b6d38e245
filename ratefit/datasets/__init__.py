"""This package reads the records of a job: for a config, again for a saved run, or from a file to price or score."""
