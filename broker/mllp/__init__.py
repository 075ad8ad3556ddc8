"""MLLP over TCP: the listener, the client, and the dialler for subscribers' endpoints."""
