"""Jobs of many fits: comparison, choice of K, the bootstrap test, and simulation studies."""
