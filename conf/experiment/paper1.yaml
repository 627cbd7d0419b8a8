# @package _global_
# Experiment 1: how many pilots?
pictures: false
plot:
  title: "Experiment 1: how many pilots?"
  x: pilots
  lines: algo
  metrics: [success_rate, success_rate_antenna]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: fading_sia,fading_sva,sia,sva,rayleigh
      pilot_pattern: random,designed
      algo: mb_r,ib_r,mb_p,ib_p
      pilots: 2,4,6,8,10,12,16,22,32,42
