"""The distributions of claim counts."""
