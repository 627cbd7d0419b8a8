# RS1 at each antenna alone.
defaults:
  - /pursuit@_here_
  - _self_
name: rs1
as_printed: ${oc.select:as_printed,null}
