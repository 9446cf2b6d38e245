"""Delimited text is read here, in any encoding and compression."""
