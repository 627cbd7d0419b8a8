# @package _global_
num_taps: 128
