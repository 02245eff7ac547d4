"""NUTS on the parameters and the random effects, with the labels summed out."""
