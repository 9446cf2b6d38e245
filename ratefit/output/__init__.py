"""Tables and models to files, the terminal and the report."""
