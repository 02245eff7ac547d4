"""From a model's settings and its data to a problem that the engine can take."""
