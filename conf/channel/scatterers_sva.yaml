# @package _global_
# Antennas so far apart that the support varies; the paper's rule allows one round.
defaults:
  - scatterers@channel
spacing: 0.7
