# How `make models` simulates for, and trains, the shipped model of the pcp and pkikp jobs.
method: onset
family: teleseismic
prepare: {phase: PcP, distance_deg: [0, 80]}
simulate: {seed: 3}
train: {epochs: 5, batch_size: 32, learning_rate: 0.002, sizes: [500, 1500, 5000]}
