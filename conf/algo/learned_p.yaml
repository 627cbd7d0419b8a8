# mb_p with learned weights and a network in each round.
defaults:
  - /pursuit@_here_
  - _self_
name: learned_p
checkpoint: null
