# Grade and pick any phase near a marker or a TauP time. As it stands: P within 7 s of marker t0.
# It needs no event, coordinates or response. `seisbatch keys onset` lists every key.
method: onset
picker: network     # seisbench picks P and S with the SeisBench model that --model names
family: local       # teleseismic for attenuated pulses at about 1-3 Hz

prepare:
  phase: P
  marker: t0        # null centres on TauP's time of the phase
  band_hz: [1, 20]
  response: none    # auto removes it, to the motion below
  motion: velocity

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.5    # a threshold in its place
