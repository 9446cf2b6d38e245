"""The records of a job: read for a config, read again for a run, or read from a file to price or score."""
