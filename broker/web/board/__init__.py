"""The status board: its pages, and the routes that only they use."""
