"""Who belongs to which expert, and how the classes differ."""
