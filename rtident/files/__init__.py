"""Delimited text, model files and run folders."""
