"""From a fitted model to relativities, premiums, bonus-malus tables, experience factors and ladders."""
