# Algorithm 3 on top of mb_p.
defaults:
  - /pursuit@_here_
  - _self_
name: mb_r
reliable_fraction: null
as_printed: ${oc.select:as_printed,null}
