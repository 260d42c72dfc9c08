"""Design files: units, expressions, the tables that kinds share, and loading."""
