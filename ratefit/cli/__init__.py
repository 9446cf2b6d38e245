"""This package is the command line. It loads the library only when a command runs, so `--help` answers at once."""
