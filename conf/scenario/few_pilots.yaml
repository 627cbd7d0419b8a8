# @package _global_
# Our rebuild of the score-based estimator's task: CDL-C between upright lines, and 38 pilots.
defaults: [sounding, _self_]
scenario:
  model: cdl_c
  rows: 16
  cols: 1
  transmit_rows: 64
  chains: null
  symbols: 38
  frequency: 40.0e9
  carriers: 1
