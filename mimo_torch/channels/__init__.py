"""Channel sources, one a file."""
