"""This package holds the rating plan: base rates, rate tables and adjustments. Every premium is computed from one."""
