"""HAVE 1.0, read into the HAVE 2.0 model."""
