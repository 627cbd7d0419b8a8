"""Channels as a few paths without a grid, and a map of powers for what they leave."""
