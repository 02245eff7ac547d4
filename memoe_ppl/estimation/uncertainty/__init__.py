"""How far an estimate could move: standard errors, and leaving subjects out."""
