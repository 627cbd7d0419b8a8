# @package _global_
# The near field, where half of the array sees each path.
defaults: [near_field, _self_]
scenario:
  visible: 0.5
