"""What a subject's own rows say of its random effects and its class."""
