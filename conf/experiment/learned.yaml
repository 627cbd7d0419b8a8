# @package _global_
# Learned against fixed sharing: on the training family, and on settings never trained on.
pictures: false
plot:
  title: Gain over the fixed averaging of MB-P
  x: case
  lines: algo
  metrics: [gain_db]
  baseline: mb_p
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: snr_0,snr_10,snr_25,sia,sva,array_8x8,cylinder,taps_128,laplace
      algo: sabmp,mb_p,learned_linear_p,learned_p,oracle_ls
      pilots: 6,8,12,16
