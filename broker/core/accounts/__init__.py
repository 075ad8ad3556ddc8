"""Makes and changes the people and systems that are stored, and lets people sign in."""
