# @package _global_
# Experiment 5: the effect of the number of rounds.
defaults:
  - override /algo: ib_p
pictures: false
plot:
  title: "Experiment 5: the effect of D on IB-P"
  x: rounds
  lines: snr_db
  metrics: [ber, nmse_db]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: fading_sia_8_pilots,fading_sva,sia_8_pilots,sva
      rounds: 1,2,3,4,5
      snr_db: 5,10,15,20,25
