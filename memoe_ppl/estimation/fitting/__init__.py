"""From a problem to its estimate, by the search or from an earlier fit."""
