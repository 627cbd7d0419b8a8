# @package _global_
# The paper's space-variant array: antennas so far apart that the support drifts slowly.
channel:
  kind: sva
  distance: null  # metres to the terminal; null keeps the default
spacing: 0.7
