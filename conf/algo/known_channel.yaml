# The true channel; for the slot scenarios.
name: known_channel
