"""This package has a module for each command, with its options, one call on the public API, and what it prints.

A command's docstring is its `--help`. Each imports the report's tables late, so that `--help` does not load pandas.
"""
