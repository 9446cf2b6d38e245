"""One reader for delimited text, workbooks, Parquet and DataFrames. It knows cells, not what they mean."""
