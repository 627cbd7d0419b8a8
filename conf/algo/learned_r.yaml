# Algorithm 3 on top of learned_p.
defaults:
  - /pursuit@_here_
  - _self_
name: learned_r
checkpoint: null
reliable_fraction: null
