"""Importance sampling around the estimate, and what goes with each draw."""
