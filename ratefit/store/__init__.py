"""This package writes and reads what a run leaves on disk: its folder, its tables and its model files."""
