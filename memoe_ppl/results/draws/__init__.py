"""Draws for ArviZ: of the parameters, and of what goes with each of them."""
