# How `make models` simulates for, and trains, the shipped model of the pcp and pkikp jobs.
method: onset
family: teleseismic
prepare: {phase: PcP, distance_deg: [0, 80], reject_glitches: false, max_shift_s: 0}
decoys: {count: 0}
simulate:
  seed: 3
  absent: 0.18
  planted: 0.75
  residual_s: 9
  faults: 0     # after this filter a spike is a sharp arrival's double; the raw samples tell them apart
  plain_pulses: 0.17
  great_events: 0.25
  broadband: 0.4
  real_share: 0.6
  half: first
  stretch: 1.5
train: {epochs: 8, batch_size: 64, learning_rate: 0.002, held_out: 0.04, sizes: [500, 1500, 5000]}
