# @package _global_
# Experiment 3: against BR and oracle LS.
defaults:
  - override /channel: scatterers
num_taps: 32
pilots: 8
pictures: false
plot:
  title: "Experiment 3: against the baselines"
  x: snr_db
  lines: algo
  metrics: [ber, nmse_db, nmse_median_db]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel: sia,scatterers
      qam: 4,16
      algo: mb_r,mb_p,bsbl,oracle_ls,somp
      snr_db: 5,10,15,20,25,30,35
