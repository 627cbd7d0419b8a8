# @package _global_
# A line of 256 with a chain each, and scatterers from 3 m.
defaults: [sounding, _self_]
scenario:
  rows: 1
  cols: 256
  chains: null
  symbols: 1
  bandwidth: 3.0e6
  carriers: 48
  nearest: 280
