"""From files to checked records, and from terms to a design."""
