"""Subscriptions, and getting each the newest status that it is owed."""
