"""These diagnostics compare a tariff with the records that it was fitted to, and describe those records."""
