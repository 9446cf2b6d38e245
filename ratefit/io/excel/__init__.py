"""Workbooks are read here."""
