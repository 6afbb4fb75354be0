# SS precursors in stacks made elsewhere: one filtered trace per cap, with SS at marker t0.
# In SAC, stla and stlo are the cap's centre, user0 its radius, and gcarc the reference distance.
# Copy this file to change it, or use --set. `seisbatch keys ss-stacks` lists every key.
method: ss
picker: dense            # or rossnet, the paper's; or xcorr, its baseline

prepare:
  input: stacks

gather:                  # changing a gather key needs no new scan
  model: iasp91          # or another of TauP's, or a .nd or .tvel file
  min_probability: 0.5   # for dense
  min_quality: 0.6       # for rossnet and xcorr
  max_q_value: null      # 0.05 accepts by the decoys instead
