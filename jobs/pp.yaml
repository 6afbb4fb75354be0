# PP and its precursors on the vertical, in single records. It is the job ss with another phase.
# Copy this file to change it, or use --set. `seisbatch keys pp` lists every key.
method: ss
picker: dense            # or rossnet; or xcorr

prepare:
  phase: PP
  distance_deg: [80, 140]
  period_s: [15, 50]     # null if the records are already filtered
  response: auto         # none if it is removed but the records do not say so

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.5    # a threshold in its place
  model: iasp91          # or another of TauP's, or a .nd or .tvel file

corrections:
  crust: null            # the folder of CRUST1.0 or CRUST2.0
  mantle: null           # a .sph file of dVs/Vs, which is scaled by vp_per_vs

stacks:
  radii_deg: [5, 7.5, 10, 15]
