"""This package checks, by seeded simulation, every interval and test that ratefit prints."""
