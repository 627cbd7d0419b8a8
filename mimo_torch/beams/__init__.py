"""Estimators of whole slots: one prior over delay, direction and time, for several users."""
