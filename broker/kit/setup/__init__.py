"""Makes a configuration, hands out access to it, and checks it."""
