"""The Excel workbook of a tariff, with its premium calculator."""
