"""Spreadsheets: CSV, TSV, XLSX, XLS and ODS. docs/how-to/spreadsheets.md states the rules."""
