"""The families of claim counts."""
