"""The search for the best optimum: starts, their ranking, and Newton steps."""
