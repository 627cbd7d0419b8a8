# @package _global_
# Coded 5G PUSCH at 30 kHz. snr_db is that of one user at one antenna.
scenario:
  kind: pusch
  users: 4  # on DMRS ports 0, 1, ...; from 5 with double symbols, from 9 with type 2
  prbs: 16
  mcs: 14
  additional_positions: 1  # of the DMRS
  dmrs_type: null  # 1 or 2; null is 1 up to 8 users
  speed: 30  # km/h; each user's is uniform up to this
  frequency: 3.5e9  # Hz
  model: umi  # uma, or cdl_a to cdl_e
  delay_spread: 300.0e-9  # seconds, for CDL
  rows: 4
  cols: 4
  polarisations: 2
  interferer_db: null  # a user of a neighbouring cell; 0 is as strong as a served one
  decode: true  # false skips the block errors
  receiver: null  # Sionna's; iterative is ours; quick is ours, cheapest estimate first
  slots: null  # consecutive ones in a trial, which the beam estimators track; null is 1
  ptrs_prbs: null  # a tracking pilot (PT-RS) for each user once in so many PRB
  # Real radios. Null is ideal; each user or antenna draws within plus or minus the value.
  carrier_offset: null  # of the carrier spacing
  clock_ppm: null
  phase_noise: null  # radians rms over a symbol
  phase_step: null  # radians a symbol, as from TS 38.211 section 5.4
  gain_step_db: null
  precoding_prbs: null  # groups this wide get a random phase each
  antenna_phase: null  # radians; 3.14 is an array without calibration
  antenna_gain_db: null
  antenna_delay: null  # samples
  phase_jump: null  # radians, anew in each slot
  timing_jump: null  # samples, likewise
snr_db: 0
