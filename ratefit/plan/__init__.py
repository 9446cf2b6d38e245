"""The rating plan: base rates, rate tables and adjustments. It is the only thing that prices."""
