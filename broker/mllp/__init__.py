"""MLLP over TCP: the listener, and the dialler for subscribers' endpoints."""
