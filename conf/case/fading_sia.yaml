# @package _global_
defaults:
  - override /channel: sia
