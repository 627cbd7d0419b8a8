# @package _global_
# Experiment 2: MB against IB.
pictures: false
plot:
  title: "Experiment 2: MB against IB"
  x: snr_db
  lines: algo
  metrics: [nmse_db, ber]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      case: fading_sia,fading_sva,fading_sia_16qam,sia,sva,sia_16qam
      algo: mb_r,ib_r,mb_p,ib_p
      snr_db: 5,10,15,20,25
