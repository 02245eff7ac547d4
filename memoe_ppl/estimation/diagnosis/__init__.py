"""What is wrong with a design or an estimate, in words."""
