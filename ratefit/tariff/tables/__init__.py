"""This package builds the output tables that describe a tariff: relativities, control variables and class premiums."""
