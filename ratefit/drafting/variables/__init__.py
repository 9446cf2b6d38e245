"""This package chooses the rating variables of a draft, and how each of them is modelled."""
