"""Public names of this package that are defined in a higher one. Each loads on first use."""
