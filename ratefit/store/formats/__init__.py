"""This package defines the JSON files that ratefit stores, with the keys of each spelt out."""
