# SS precursors in stacks made elsewhere: one filtered trace per cap, with SS at marker t0.
# In SAC, stla and stlo are the cap's centre, user0 its radius, and gcarc the reference distance.
# Copy this file to change it, or use --set. `seisbatch keys ss-stacks` lists every key.
method: ss
picker: rossnet

prepare:
  input: stacks

gather:
  min_quality: 0.6     # changing a gather key needs no new scan
