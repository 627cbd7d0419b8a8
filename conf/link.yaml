# The scenario. The defaults are the paper's.
carriers: 512
num_taps: 64
first_tap: 0
pilots: 16
pilot_pattern: random  # uniform, or designed
sparsity: 3
qam: 4
snr_db: 10  # inf adds no noise
tell_noise: true
tell_sparsity: true
tell_window: null  # false, or num_taps=auto, leaves the estimator to find the delay window
tell_qam: null  # false, or qam=auto, leaves it to find the modulation
terminal_antennas: 1
bandwidth: 20.0e6  # Hz
spacing: 0.0577  # metres between antennas: half a wavelength at 2.6 GHz
dtype: complex64
seed: 0
