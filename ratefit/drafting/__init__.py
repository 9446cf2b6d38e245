"""This package drafts a first config for a raw data file, inferring each column's role from its values and its name.

The rules are heuristics. Where the evidence is ambiguous, they raise an error that names the candidates, and do not
guess.
"""
