"""Channel sources, one a file, and the link simulator."""
