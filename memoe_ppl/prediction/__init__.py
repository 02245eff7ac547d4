"""Predictions: what is known of each subject, the distribution of a new response, and its shortest
set."""
