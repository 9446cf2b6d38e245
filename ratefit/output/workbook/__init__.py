"""The tariff as an Excel workbook: its tables, and a calculator that prices one risk by formulas."""
