# Algorithm 1: share marginals.
defaults:
  - /pursuit@_here_
  - _self_
name: mb_p
as_printed: ${oc.select:as_printed,null}
