# @package _global_
# Clusters of plane waves at fractional delays; a dozen waves by default.
channel:
  kind: plane_waves
  # Null keeps the default.
  clusters: null  # each has one delay
  rays: null  # in each cluster
  spread: null  # of a cluster's rays, in radians between antennas; null draws each ray anew
  elevation: null  # the share of all elevations that paths come from
  decay: null  # dB across the window
  calibrated: null  # false gives each antenna an unknown phase
sparsity: null
