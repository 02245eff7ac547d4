"""Predicted means, of a row and of the population."""
