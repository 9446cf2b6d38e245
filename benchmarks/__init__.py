"""This package holds the measurements that `make bench` runs on demand. None of them is a test."""
