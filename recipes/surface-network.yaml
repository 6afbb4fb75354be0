# How `make models` simulates for, and trains, the shipped surface-wave network.
method: surface
prepare: {group_periods_s: [], distance_deg: [4, 180]}
decoys: {count: 0}
simulate:
  seed: 6
  records_per_event: 8
  distance_deg: [5, 175]
  very_clear: 0.2
  great_events: 0.22
  planted: 0.7
  snr: [1, 3000]
  real_share: 0.35
  half: first
  stretch: 1.5
train: {epochs: 3, learning_rate: 0.0003, store_half: true}
