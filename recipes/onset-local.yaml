# How `make models` simulates for, and trains, the shipped model of the onset job.
method: onset
family: local
prepare:
  {phase: P, marker: t0, band_hz: [1, 20], response: none, motion: velocity, reject_glitches: false}
decoys: {count: 0}
simulate:
  seed: 4
  snr: [1.5, 300]
  absent: 0.12
  planted: 0.88
  residual_s: 9
  faults: 0.05
  real_share: 0.6
  wavelet: both
  stretch: 2
train: {epochs: 6, batch_size: 64, learning_rate: 0.002, held_out: 0.04, bfloat16_on_cpu: true, store_half: true}
