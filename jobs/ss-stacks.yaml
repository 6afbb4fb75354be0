# SS precursors in stacks made elsewhere: one filtered trace per cap, with SS at marker t0.
# In SAC, stla and stlo are the cap's centre, user0 its radius, and gcarc the reference distance.
# Copy this file to change it, or use --set. `seisbatch keys ss-stacks` lists every key.
method: ss
picker: dense            # or rossnet, the paper's; or xcorr, its baseline

prepare:
  input: stacks

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.5    # a threshold in its place
  model: iasp91          # or another of TauP's, or a .nd or .tvel file
