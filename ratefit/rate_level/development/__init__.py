"""Triangles, their chain-ladder factors, and the pattern by which each loss is developed to ultimate."""
