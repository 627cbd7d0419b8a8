# @package _global_
array:
  rows: 8
  cols: 8
