defaults:
  - _self_
  - algo: joint_r  # beam_r for slots, and path_p for soundings

algo:
  checkpoint: null

input: ???
output: ???
mat_version: "5"  # or "7.3"

# The names of the variables in the input. Null looks for the key's own name.
variables:
  y: null
  pilot_index: null
  pilot_symbols: null
  sent: null  # of a slot, in place of the two above
  iq: null  # samples, in place of y
axes: null  # of y, such as [carrier,row,col,trial]; null is [trial...,row,col,carrier]
sent_axes: null  # of sent, such as [carrier,symbol,slot]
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

# For a recording of samples.
pilots: null  # wifi, pusch, ssb, lte, or a file that holds sent
fft_size: null  # null takes the variable of that name beside sent
prefix: null  # likewise; samples, as one number or one for each symbol
sample_rate: null  # Hz; SigMF has its own
centre_frequency: null  # Hz that the radio was tuned to; SigMF has its own
carrier_frequency: null  # Hz of the carrier's centre, or of an SS/PBCH block's; null is the former
symbol_phase: null  # true or false: that of TS 38.211, 5.4; null lets the recording decide
sample_type: null  # of a bare file: cf32, ci16, ci8 or cu8; null goes by its suffix
channels: null  # of a bare file, interleaved
rows: null  # of the array; the channels are ordered by polarisation, row and column
ssb:
  spacing: null  # kHz; null tries 15, 30, 120 and 240
pusch:  # for pilots=pusch, which needs the sionna extra
  prbs: 4
  first_prb: 0  # of the allocation, from which the DM-RS sequence counts
  carrier_prbs: null  # with it, first_prb also places the allocation; null centres that
  first_symbol: 0
  symbols: null  # null is the rest of the slot
  mapping_type: A
  spacing: 30  # kHz
  ports: [0]
  cell_id: 1
  slots: null  # their numbers in the frame, in turn; null is all
  mcs: null  # giving it decodes the blocks, with the next five; also a list, one for each user
  mcs_table: 1
  rv: 0  # a list makes the slots in turn transmissions of one block
  rnti: null  # one for each user, as 17921 or 0x4601; null is 1, 2, ...
  layers: 1  # ports of each user
  scrambling_id: null  # null is cell_id
  dmrs:  # Sionna's PUSCHDMRSConfig
    config_type: 1
    length: 1
    additional_position: 0
    type_a_position: 2
    num_cdm_groups_without_data: 2
    n_id: null
    n_scid: 0

# For a file of soundings.
noise_at: null  # chains or antennas; null takes the file's, else chains
site: null  # a site.pt of train.py

track: false  # true takes the slots as consecutive, and a beam estimator remembers them
slot_period: null  # symbols from one slot of a grid to the next; null leaves no gap

rounds: null
as_printed: null  # true runs the paper's estimators exactly as printed
dtype: complex64
device: cpu
batch_size: null
