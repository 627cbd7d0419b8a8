# @package _global_
channel:
  kind: umi
  # Null keeps the default.
  frequency: null  # Hz
  subcarrier_spacing: null  # Hz
sparsity: null
