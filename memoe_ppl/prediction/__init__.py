"""Predictions: what is known of each subject, the law of a new response, and its shortest set."""
