"""This package infers what a column holds, from its name and from its cells."""
