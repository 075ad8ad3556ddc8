"""Bytes to the model and back, for each format. Nothing here does I/O."""
