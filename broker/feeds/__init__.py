"""Feeds: reports that the broker goes and gets, unattended. app/server.py lists the kinds."""
