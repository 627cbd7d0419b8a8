# @package _global_
# A line of 256 behind 4 chains, 2 GHz wide, with scatterers from 3 m.
defaults: [sounding, _self_]
scenario:
  rows: 1
  cols: 256
  chains: 4
  symbols: 16
  bandwidth: 2.0e9
  carriers: 64
  nearest: 280
