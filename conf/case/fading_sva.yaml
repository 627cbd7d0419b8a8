# @package _global_
defaults:
  - override /channel: sva
