"""The jobs that ratefit does, each from its inputs to its tables. The command line is a thin layer over these."""
