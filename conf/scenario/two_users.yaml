# @package _global_
# A rebuild of the link of NVIDIA's neural receiver: two PUSCH users on TDL-B100 and TDL-C300,
# before uncorrelated antennas. snr_db is its Eb/N0.
scenario:
  kind: two_users
  prbs: 132
  mcs: 14
  additional_positions: 1  # of the DMRS
  dmrs_type: 1
  frequency: 2.14e9  # Hz
  rows: 1
  cols: 4
  polarisations: 1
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
snr_db: 2
