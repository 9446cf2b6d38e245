"""This package deals with the rows that change a policy during its term: overlapping endorsements, and reversals."""
