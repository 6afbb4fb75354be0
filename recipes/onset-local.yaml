# How `make models` simulates for, and trains, the shipped model of the onset job.
# The training goes on from the model of release 0.2.0.
method: onset
family: local
prepare:
  {phase: P, marker: t0, band_hz: [1, 20], response: none, motion: velocity, reject_glitches: false}
decoys: {count: 0}
simulate:
  seed: 7
  snr: [1.7, 150]
  absent: 0.12
  planted: 0.88
  residual_s: 8.5
  faults: 0.05
  plain_pulses: 0.1
  swells: 0.25
  real_share: 0.6
  wavelet: both
  stretch: 2
train: {epochs: 2, batch_size: 64, learning_rate: 0.0005, held_out: 0.04, store_half: true}
