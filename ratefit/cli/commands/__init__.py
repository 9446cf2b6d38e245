"""One file for each command: its options, one call on the public API, and what it shows."""
