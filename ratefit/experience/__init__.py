"""Experience rating: bonus-malus tables and scales, and each policy's own factor."""
