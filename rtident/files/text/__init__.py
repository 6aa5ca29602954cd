"""Delimited text, with the table found by general rules."""
