"""Tables that can reveal a wrong model."""
