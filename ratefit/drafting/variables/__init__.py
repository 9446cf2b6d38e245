"""The rating variables of a draft are chosen and declared here."""
