"""A seeded simulation of every interval and test that ratefit prints."""
