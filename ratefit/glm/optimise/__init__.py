"""The solvers that maximise a likelihood, with their options, starting values and caches."""
