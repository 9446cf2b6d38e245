"""Linear algebra on information matrices. Nothing here knows of records or models."""
