# @package _global_
# The paper's run-time table.
defaults:
  - override /channel: scatterers
pictures: false
plot:
  title: Run time of MB and IB
  x: algo
  metrics: [seconds_per_array]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: mb_p,ib_p,mb_r,ib_r
