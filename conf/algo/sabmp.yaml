# SABMP at each antenna alone.
defaults:
  - /pursuit@_here_
  - _self_
name: sabmp
