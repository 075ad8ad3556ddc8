"""MeasureReports of beds: US SAFR 1.0 and SANER 1.0."""
