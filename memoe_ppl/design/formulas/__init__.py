"""Formula text to checked terms. Nothing here sees data."""
