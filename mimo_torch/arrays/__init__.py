"""Antenna arrays as neighbour graphs."""
