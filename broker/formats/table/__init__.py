"""Spreadsheets: CSV, TSV, XLSX, XLS and ODS. docs/spreadsheets.md states the rules."""
