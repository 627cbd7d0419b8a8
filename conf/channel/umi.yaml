# @package _global_
channel:
  kind: umi
  # Null keeps the default.
  frequency: null  # Hz
  subcarrier_spacing: null  # Hz
sparsity: null
num_taps: 192  # some drops have paths beyond 8 microseconds
