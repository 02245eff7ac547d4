"""Estimates, intervals and tests under the user's own names."""
