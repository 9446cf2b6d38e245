"""Holds the kinds of term. Code outside `terms` uses them only through `Term`, and never imports one."""
