"""The choice of terms, interactions, bands and groups."""
