# mb_p with learned weights only.
defaults:
  - /pursuit@_here_
  - _self_
name: learned_linear_p
checkpoint: null
