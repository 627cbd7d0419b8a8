"""``evaluate.py``: single runs and sweeps."""
