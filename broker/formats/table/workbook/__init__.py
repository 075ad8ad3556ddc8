"""Reads XLSX, XLS and ODS as a person sees them. `sheets.of_workbook` runs it as a program."""

MAX_CELLS = 2_000_000
TOO_LARGE, LOCKED = 3, 4  # Exit statuses. Any other but 0 means that the file is damaged.
UNKNOWN = "#N/A"  # Stands for any cell that shows an error, or is struck out.
