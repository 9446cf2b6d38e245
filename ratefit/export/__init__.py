"""This package exports a rating plan in the forms that a rating system takes: CSV tables, SQL and test quotes."""
