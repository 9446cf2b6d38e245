"""The records of a job: read for a config, read again for a fitted run, or from a further file."""
