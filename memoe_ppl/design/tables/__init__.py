"""Files and frames to clean columns, ids and weights."""
