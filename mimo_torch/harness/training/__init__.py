"""``train.py``."""
