"""The public `Run`: of one pair of frequency and severity, or of a book with perils."""
