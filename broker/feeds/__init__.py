"""Feeds: reports that the broker goes and gets, unattended. app.py lists the kinds."""
