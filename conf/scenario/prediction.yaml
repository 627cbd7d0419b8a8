# @package _global_
# A rebuild of the tasks of the CSI-4CAST benchmark. The trials go through every combination
# of the lists; a single number holds for all.
scenario:
  kind: prediction
  model: cdl_a  # to cdl_e, umi or uma
  delay_spread: [30.0e-9, 100.0e-9, 300.0e-9]  # seconds
  speed: [3.6, 36, 108]  # km/h
  frequency: 2.4e9  # Hz
  rows: 4
  cols: 4
  polarisations: 2
  fft_size: 750  # carriers of 30 kHz, over which a channel has unit power
  carriers: 300  # the first so many are sounded
  duplex: null  # fdd predicts the last so many instead; null is tdd
  period: 70  # symbols from one sounding to the next
  soundings: 16
  ahead: 4  # soundings that are predicted
  users: 1  # served together by zero-forcing, for the sum rate
  downlink_snr_db: 10
snr_db: [0, 5, 10, 15, 20, 25]
trials: 108
