"""This package reads files and DataFrames into blocks of cells. `extract.Extract` is its entry point."""
