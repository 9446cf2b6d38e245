"""The text of a cell is parsed here as a number, a date or a label."""
