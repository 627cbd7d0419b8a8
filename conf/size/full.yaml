# @package _global_
# Changes nothing.
