# @package _global_
channel:
  distribution: laplace
