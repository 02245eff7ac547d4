"""The model as a NumPyro program, and the way from any such program to a density."""
