"""What the broker sends by itself: how each kind of push is written, and where it goes."""
