# @package _global_
# Coded 5G PUSCH at 30 kHz. snr_db is that of one user at one antenna.
scenario:
  kind: pusch
  users: 4  # on DMRS ports 0, 1, ...; from 5 with double symbols, from 9 with type 2
  prbs: 16
  mcs: 14
  additional_positions: 1  # of the DMRS
  speed: 30  # km/h; each user's is uniform up to this
  frequency: 3.5e9  # Hz
  model: umi  # uma, or cdl_a to cdl_e
  delay_spread: 300.0e-9  # seconds, for CDL
  rows: 4
  cols: 4
  polarisations: 2
  interferer_db: null  # a user of a neighbouring cell; 0 is as strong as a served one
  decode: true  # false skips the block errors
snr_db: 0
