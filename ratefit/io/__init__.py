"""Files and DataFrames are read here into blocks of cells."""
