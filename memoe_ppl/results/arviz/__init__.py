"""Draws as ArviZ's containers, with what a reader must know of them."""
