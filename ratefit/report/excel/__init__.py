"""The workbook and its calculator."""
