# How `make models` simulates for, and trains, the shipped dense picker.
method: ss
picker: dense
prepare: {input: mixed}
decoys: {count: 0}
simulate: {seed: 2, records_per_event: 16, snr: [2, 300], stack_snr: [15, 400], absent: 0.25, varied: true,
           real_share: 0.3, planted: 0.9, wavelet: simulated, stretch: 1.3}
train: {seeds: 1, epochs: 8, batch_size: 64, learning_rate: 0.003}
