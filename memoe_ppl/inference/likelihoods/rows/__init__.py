"""Closed forms for the built-in families with a label for each row."""
