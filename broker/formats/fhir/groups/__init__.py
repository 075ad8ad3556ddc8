"""The model as SANER's FHIR Group resources, and back. No I/O."""
