"""What people read: the HTML report with its plots, and the workbook with its calculator."""
