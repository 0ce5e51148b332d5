"""A market that is described in a workbook, or in a folder of CSV files."""
