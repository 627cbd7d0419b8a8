# @package _global_
snr_db: 0
