"""The values that the broker works with, and the rules on them. None of it is public."""
