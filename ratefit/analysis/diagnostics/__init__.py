"""A tariff is set here against the records that it was fitted to."""
