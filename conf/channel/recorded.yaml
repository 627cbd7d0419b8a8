# @package _global_
# The file sets the number of carriers and the size of the array.
channel:
  kind: recorded
  path: ???
  variable: null  # needed if the file holds several arrays
  axes: null  # such as [trial,carrier,row,col]; null is [trial...,row,col,carrier]
  carrier_order: increasing  # or fft
sparsity: null
