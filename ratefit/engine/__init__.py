"""From records and a specification to a fitted model. Nothing here prints or reads a file."""
