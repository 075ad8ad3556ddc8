"""The FHIR routes."""
