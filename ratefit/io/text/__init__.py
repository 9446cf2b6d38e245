"""This package reads delimited text, in any encoding and with or without compression."""
