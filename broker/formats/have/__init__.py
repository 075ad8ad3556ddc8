"""The report model, and HAVE XML in both directions. No I/O."""
