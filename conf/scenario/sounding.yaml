# @package _global_
# A sounding between two arrays. Lengths are in wavelengths, and snr_db is that of one chain.
scenario:
  kind: sounding
  model: paths  # terahertz, clusters, or cdl_a to cdl_e, which need the sionna extra
  rows: 8  # of the receiver, or of each of its subarrays
  cols: 8
  spacing: 0.5
  subarrays: 1  # along each side; each chain is wired to one
  pitch: null  # from one subarray to the next
  transmit_rows: 1
  transmit_cols: 1
  chains: 8  # null is one for each antenna, without a combiner
  symbols: 4
  combiner: phases  # random ones; or signs, qpsk, dft, switches
  precoder: qpsk  # likewise
  noise_at: chains  # or antennas
  frequency: 28.0e9  # Hz
  bandwidth: 100.0e6  # Hz
  carriers: 96
  paths: 6
  nearest: 1.0e6  # scatterers lie from here to five times as far
  visible: 1.0  # the share of the receiver that sees each path
  delay_spread: 30.0e-9  # seconds, for CDL
tell_noise: false
