# @package _global_
# Our rebuild of the diffusion estimator's task: three clusters at each end, and every link observed.
defaults: [sounding, _self_]
scenario:
  model: clusters
  rows: 1
  cols: 16
  transmit_cols: 64
  chains: null
  symbols: 64
  precoder: switches
  carriers: 1
