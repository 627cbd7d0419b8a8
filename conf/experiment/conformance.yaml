# @package _global_
# The SNR for 70% throughput beside the requirement, on ten rows of TS 38.104.
defaults:
  - override /scenario: conformance
snr_db: auto
plot:
  title: A simulation of TS 38.104, Table 8.2.1.2-4
  x: scenario.row
  lines: algo
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      scenario.row: 1,2,3,4,5,6,10,11,12,13
      algo: beam_r,known_channel,sionna_ls
