"""The fit as users see it: estimates, summary, ArviZ output, plots and files."""
