"""The one path by which state changes, and what it asks of a store."""
