# @package _global_
# A row of TS 38.104, Table 8.2.1.2-4, with up to four transmissions of each block.
scenario:
  kind: conformance
  row: 1  # 1 to 6, or 10 to 13
  round_trip: 8  # slots from one transmission of a block to the next
# Of one antenna and element, summed over the layers. Null is the row's requirement, and auto
# finds the SNR for 70% throughput.
snr_db: null
plot:
  metrics: [throughput, margin_db]
