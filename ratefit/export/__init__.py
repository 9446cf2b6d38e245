"""A tariff in the forms that a rating system takes: tables, SQL and test quotes."""
