"""The PostgreSQL store, for several nodes."""
