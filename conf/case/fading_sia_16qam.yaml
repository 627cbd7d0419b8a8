# @package _global_
defaults:
  - override /channel: sia
qam: 16
