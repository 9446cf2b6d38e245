"""The JSON files that ratefit stores, each with its explicit keys."""
