# @package _global_
# 8 x 8 antennas behind 8 chains, on 4 symbols.
defaults: [sounding, _self_]
