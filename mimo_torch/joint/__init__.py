"""Estimators that learn one delay profile from many antennas."""
