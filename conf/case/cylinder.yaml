# @package _global_
defaults:
  - override /array: cylinder
