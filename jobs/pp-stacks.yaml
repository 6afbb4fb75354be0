# PP precursors in stacks made elsewhere: one filtered trace per cap, with PP at marker t0.
# In SAC, stla and stlo are the cap's centre, user0 its radius, and gcarc the reference distance.
# Copy this file to change it, or use --set. `seisbatch keys pp-stacks` lists every key.
method: ss
picker: dense            # or rossnet; or xcorr

prepare:
  phase: PP
  input: stacks

gather:                  # changing a gather key needs no new scan
  model: iasp91          # or another of TauP's, or a .nd or .tvel file
  min_probability: 0.5   # for dense
