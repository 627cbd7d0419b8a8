# @package _global_
channel:
  kind: cdl
  # Null keeps the default.
  model: null  # A to E
  delay_spread: null  # seconds
  frequency: null  # Hz
  subcarrier_spacing: null  # Hz
  polarisations: null  # 2 is cross-polarised
sparsity: null
