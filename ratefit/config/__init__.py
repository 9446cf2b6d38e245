"""This package turns a YAML config, or a Python mapping, into a frozen and validated specification of a run.

A fault that leaves the rest of the config readable is not raised where it is found. The functions here append its
message to a list, `faults`, so that the user sees every fault at once.
"""
