# @package _global_
# Learned against fixed sharing between beams. Only UMi was trained on.
defaults:
  - override /scenario: pusch
scenario:
  decode: false
trials: 25
pictures: false
plot:
  title: Gain of the learned sharing between beams over the fixed rule
  x: scenario.model
  lines: snr_db
  metrics: [gain_db]
  baseline: beam_p
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.model: umi,uma,cdl_a,cdl_c,cdl_d
      algo: beam_p,learned_beam_p
      snr_db: 0,10,25
