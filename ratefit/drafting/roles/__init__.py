"""This package finds the columns of claim counts, exposure and claim amounts, and the join to a claims file."""
