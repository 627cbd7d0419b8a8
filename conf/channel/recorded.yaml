# @package _global_
# Responses or paths from a file, for the link or for a scenario. Null keeps the default.
channel:
  kind: recorded
  path: ???
  variable: null  # needed if the file holds several arrays
  axes: null  # such as [trial,carrier,row,col]; null is [trial...,row,col,carrier]
  carrier_order: increasing  # or fft
  delays: null  # the variable with the paths' delays in seconds; null is delays, tau or delay
  subcarrier_spacing: null  # Hz, at which the link samples paths; null is 30 kHz
  polarisations: null  # of a flat axis of antennas, with array.rows and array.cols
  antenna_order: null  # along that axis, slowest first, such as [polarisation,row,col]
  power_control: null  # the share of each record's path loss in dB that is made up for; null is 1
  records: null  # all; or train or validation, the parts that train.py uses
sparsity: null
