# How `make models` simulates for, and trains, the shipped PmPNet.
method: pmp
prepare: {distance_km: [40, 200]}
decoys: {count: 0}
simulate: {seed: 5, records_per_event: 16, snr: [2, 200], real_share: 0.6, half: first, stretch: 1.3}
train: {epochs: 8, batch_size: 100, learning_rate: 0.003, held_out: 0.05}
