"""From a design and a model to an estimate: the join between data, program and engine."""
