# @package _global_
channel:
  kind: umi
  # Null keeps the default.
  frequency: null  # Hz
  subcarrier_spacing: null  # Hz
  polarisations: null  # 2 is cross-polarised
sparsity: null
num_taps: 192  # some drops have paths beyond 8 microseconds
