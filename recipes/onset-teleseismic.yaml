# How `make models` simulates for, and trains, the shipped model of the pcp and pkikp jobs.
method: onset
family: teleseismic
prepare: {phase: PcP, distance_deg: [0, 80], reject_glitches: false}
decoys: {count: 0}
simulate:
  seed: 3
  absent: 0.2
  planted: 0.7
  residual_s: 9
  faults: 0     # after this filter a spike is a sharp arrival's double; the raw samples tell them apart
  real_share: 0.5
  half: first
  stretch: 1.5
train: {epochs: 8, batch_size: 64, learning_rate: 0.002, held_out: 0.04, sizes: [500, 1500, 5000], bfloat16_on_cpu: true}
