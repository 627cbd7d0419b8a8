"""The mathematics of recovering a channel. Internal."""
