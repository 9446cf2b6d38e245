"""The command line. It loads the library only when a command runs, so that `--help` answers at once."""
