"""What the search asks of a model, and the kinds of likelihood that answer."""
