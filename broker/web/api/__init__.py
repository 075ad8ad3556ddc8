"""The JSON API, with the HAVE export and the metrics."""
