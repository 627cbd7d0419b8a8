"""Estimators, one a file, composed from ``recovery`` and ``sharing``."""
