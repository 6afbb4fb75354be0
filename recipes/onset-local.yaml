# How `make models` simulates for, and trains, the shipped model of the onset job.
method: onset
family: local
prepare: {phase: P, marker: t0, band_hz: [1, 20], response: none, motion: velocity}
simulate: {seed: 4, snr: [1.5, 500], absent: 0.1}
train: {epochs: 5, batch_size: 32, learning_rate: 0.002}
