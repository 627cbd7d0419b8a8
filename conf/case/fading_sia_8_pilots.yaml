# @package _global_
defaults:
  - override /channel: sia
num_taps: 32
pilots: 8
