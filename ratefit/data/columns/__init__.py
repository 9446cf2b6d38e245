"""What a column holds is judged here, from its name and from its cells."""
