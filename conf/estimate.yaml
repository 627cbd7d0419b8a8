defaults:
  - _self_
  - algo: joint_r  # beam_r for slots

input: ???
output: ???
mat_version: "5"  # or "7.3"

# The names of the variables in the input. Null looks for the key's own name.
variables:
  y: null
  pilot_index: null
  pilot_symbols: null
  sent: null  # of a slot, in place of the two above
axes: null  # of y, such as [carrier,row,col,trial]; null is [trial...,row,col,carrier]
carrier_order: increasing  # or fft

# Null takes the input's variable of that name if it has one, else the default of `estimate`.
index_base: null  # 0 (the default) or 1
num_taps: null  # or auto
first_tap: null
qam: null  # or auto
noise_var: null
sparsity: null
unused: null  # carriers that hold no signal, such as [0:5,32,59:63], counted from index_base
polarisations: null  # of a slot; 2 puts an axis of two before the rows

rounds: null
as_printed: null  # true runs the paper's estimators exactly as printed
dtype: complex64
device: cpu
batch_size: null
