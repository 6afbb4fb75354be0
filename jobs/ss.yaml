# SS and its precursors in single records, raw or already processed.
# Copy this file to change it, or use --set. `seisbatch keys ss` lists every key.
method: ss
picker: rossnet

prepare:
  distance_deg: [100, 180]
  period_s: [15, 50]   # null if the records are already filtered
  response: auto       # none if it is removed but the records do not say so

gather:
  min_quality: 0.6     # changing a gather key needs no new scan
