# How `make models` simulates for, and trains, the shipped dense picker.
method: ss
picker: dense
prepare: {input: mixed}
simulate: {seed: 2, records_per_event: 16, snr: [1.5, 200], stack_snr: [15, 400], absent: 0.3}
train: {seeds: 1, epochs: 8, batch_size: 64, learning_rate: 0.003}
