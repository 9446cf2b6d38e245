"""The full names of the built-in families, for the terminal, which knows a family only by its name in a table."""

from ratefit.families.registry import FAMILIES, SEVERITIES

FAMILY_TITLES = {name: family.title for name, family in (FAMILIES | SEVERITIES).items()}
