"""The rows, headings and sentences that the terminal, the report and the workbook share."""
