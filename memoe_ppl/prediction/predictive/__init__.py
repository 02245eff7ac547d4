"""A new response's distribution given the random effects."""
