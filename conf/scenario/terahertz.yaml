# @package _global_
# Our rebuild of FPN-OAMP's task: four subarrays far apart, and 512 measurements.
defaults: [sounding, _self_]
scenario:
  model: terahertz
  rows: 16
  cols: 16
  spacing: 0.2
  subarrays: 2
  pitch: 59
  chains: 512
  symbols: 1
  combiner: signs
  noise_at: antennas
  frequency: 300.0e9
  carriers: 1
  paths: 5
