# How `make models` simulates for, and trains, the shipped RossNet.
method: ss
picker: rossnet
prepare: {input: mixed}
simulate: {seed: 1, records_per_event: 16, snr: [4, 100], stack_snr: [4, 200]}
train: {seeds: 1, epochs: 3, batch_size: 64, store_half: true}
