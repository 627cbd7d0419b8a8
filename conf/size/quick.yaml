# @package _global_
# A first look at an experiment.
trials: 4
array:
  rows: 6
  cols: 6
