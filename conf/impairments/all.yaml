# @package _global_
# Every part of the paper's model, and training that learns them all.
impairments:
  ms: {gains: true, positions: true, coupling: true}
  clock_offset_ppm: 20
train:
  learn: [bs_gains, bs_positions, bs_coupling, ms_gains, ms_positions, ms_coupling, clock_offset]
