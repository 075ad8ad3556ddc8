"""Spreadsheets: CSV, TSV, XLSX, XLS and ODS. docs/reference/spreadsheet-format.md has the rules."""
