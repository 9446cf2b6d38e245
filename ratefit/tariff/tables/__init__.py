"""The tables of a run that describe a tariff: relativities, controls and class premiums."""
