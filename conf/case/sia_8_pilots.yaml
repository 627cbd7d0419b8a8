# @package _global_
defaults:
  - override /channel: scatterers
num_taps: 32
pilots: 8
