"""Closed forms for growth mixtures, which have one label a subject."""
