# Algorithm 3 on top of ib_p.
defaults:
  - /pursuit@_here_
  - _self_
name: ib_r
reliable_fraction: null
as_printed: ${oc.select:as_printed,null}
