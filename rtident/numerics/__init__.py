"""Filters, scaling, metrics and models. No input or output happens here."""
