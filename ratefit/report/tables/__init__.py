"""The rows and headings of the tables that the terminal, the page and the workbook share."""
