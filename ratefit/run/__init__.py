"""This package holds the public `Run`, the pipeline of a fit, and the jobs that a run does for each of its perils."""
