# How `make models` simulates for, and trains, the shipped surface-wave network.
method: surface
prepare: {group_periods_s: []}
simulate: {seed: 6, records_per_event: 8}
train: {epochs: 8, learning_rate: 0.001, store_half: true}
