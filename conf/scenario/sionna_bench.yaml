# @package _global_
# A rebuild of the scenario of NVIDIA's Sionna Bench. snr_db is its Eb/N0.
scenario:
  kind: sionna_bench
  users: 4
  prbs: 52
  speed: 3  # km/h
  frequency: 2.6e9  # Hz
  model: umi  # uma, or cdl_a to cdl_e
  delay_spread: 300.0e-9  # seconds, for CDL
  rows: 4
  cols: 4
  polarisations: 1
  interferer_db: null  # a user of a neighbouring cell; 0 is as strong as a served one
  decode: true  # false skips the block errors
snr_db: 0
trials: 252
