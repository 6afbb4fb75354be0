# SS and its precursors in single records, raw or already processed.
# Copy this file to change it, or use --set. `seisbatch keys ss` lists every key.
method: ss
picker: dense            # or rossnet, the paper's; or xcorr, its baseline

prepare:
  distance_deg: [100, 180]
  period_s: [15, 50]     # null if the records are already filtered
  response: auto         # none if it is removed but the records do not say so

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.5    # a threshold in its place
  model: iasp91          # or another of TauP's, or a .nd or .tvel file

corrections:
  crust: null            # the folder of CRUST1.0 or CRUST2.0
  mantle: null           # a .sph file such as S40RTS.sph

stacks:
  radii_deg: [5, 7.5, 10, 15]

reflectors:              # of either sign, beside the 410 and the 660
  ranges_km: {220: [190, 250], 300: [250, 350], 520: [470, 570], mid-mantle: [800, 1200]}
  sections: []           # each as [latitude, longitude, latitude, longitude]
