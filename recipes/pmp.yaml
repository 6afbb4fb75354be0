# How `make models` simulates for, and trains, the shipped PmPNet.
method: pmp
simulate: {seed: 5, records_per_event: 16}
train: {epochs: 7, batch_size: 100, learning_rate: 0.003}
