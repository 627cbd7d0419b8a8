# @package _global_
# Experiment 4: the effect of sparsity.
defaults:
  - override /channel: scatterers
pictures: false
plot:
  title: "Experiment 4: the effect of sparsity"
  x: snr_db
  lines: sparsity
  metrics: [nmse_db, nmse_median_db]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      channel: sia,scatterers
      algo: ib_r,mb_r
      sparsity: 3,5,7
      snr_db: 5,10,15,20,25
