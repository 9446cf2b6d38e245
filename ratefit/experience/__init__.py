"""Rates policyholders on their own claims: bonus-malus tables, bonus-malus scales and individual experience factors."""
