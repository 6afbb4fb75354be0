# How `make models` simulates for, and trains, the shipped PmPNet.
method: pmp
prepare: {distance_km: [45, 200]}
decoys: {count: 0}
simulate:
  seed: 5
  snr: [2, 200]
  moho_km: [20, 55]
  reflecting: 0.65
  # Six events in ten get full waveforms.
  full_waveforms: build/models/pmp/greens
  crust_count: 100
  full_waveform_share: 0.6
  # The others get pulses at the times of rays, or echoes of a real P.
  strength: [0.25, 5]
  long_coda: 0.4
  strays: 0.2
  planted: 0.7
  echo_strength: [0.5, 5]
  real_share: 0.7
  half: first
  stretch: 1.3
train: {epochs: 8, batch_size: 100, learning_rate: 0.003, held_out: 0.03}
