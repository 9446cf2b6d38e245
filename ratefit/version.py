"""The version of ratefit. It has a module of its own so that any other can import it without a cycle."""

__version__ = "0.2.0"
