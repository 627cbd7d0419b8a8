# @package _global_
# Accuracy against bits exchanged. Null rounds pool the whole array for joint_p and joint_r.
pilots: 8
trials: 30
tell_noise: false
tell_sparsity: false
pictures: false
plot:
  title: Accuracy against bits exchanged, with 8 pilots at 10 dB SNR
  x: bits_per_antenna
  lines: algo
  metrics: [nmse_db]
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      algo: ib_p,mb_p,joint_p,ib_r,mb_r,joint_r
      rounds: 1,2,3,5,null
