# @package _global_
# The same comparison with reliable carriers.
pictures: false
plot:
  title: Learned against fixed sharing with reliable carriers
  x: pilots
  lines: algo
  metrics: [nmse_db, gain_db]
  baseline: mb_r
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: snr_10,snr_25,sva
      algo: mb_r,learned_r
      pilots: 6,8,12,16
