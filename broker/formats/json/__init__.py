"""The JSON that our own API takes."""
