# Algorithm 2: share integer scores.
defaults:
  - /pursuit@_here_
  - _self_
name: ib_p
as_printed: ${oc.select:as_printed,null}
