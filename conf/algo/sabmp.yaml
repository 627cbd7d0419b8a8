# SABMP at each antenna alone.
defaults:
  - /pursuit@_here_
  - _self_
name: sabmp
as_printed: ${oc.select:as_printed,null}
