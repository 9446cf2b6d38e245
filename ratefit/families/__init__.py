"""The law of one record's response, and its derivatives. A family never sees a design."""
