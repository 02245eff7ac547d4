"""From one term of a formula to its columns."""
