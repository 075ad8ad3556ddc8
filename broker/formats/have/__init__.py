"""Reads and writes HAVE XML."""
