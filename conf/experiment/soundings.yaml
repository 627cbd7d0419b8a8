# @package _global_
# path_p and its baselines behind a combiner. Any other scenario of soundings can be named.
defaults:
  - override /scenario: hybrid
pictures: false
plot:
  x: snr_db
  lines: algo
  metrics: [nmse_db]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: ls,lmmse,omp,polar_omp,path_p,oracle_ls
      snr_db: -10,0,10,20
