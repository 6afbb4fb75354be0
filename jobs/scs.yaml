# Grade and pick ScS on the transverse, as a WWSSN short-period seismograph would record it.
# Copy this file to change it, or use --set. `seisbatch keys scs` lists every key.
method: onset
family: teleseismic

prepare:
  phase: ScS
  component: T
  distance_deg: [0, 80]
  band_hz: [0.5, 2]
  response: auto            # none if it is removed but the records do not say so
  other_phases: [S, sS, SS, SSS, SKS, sScS]

arrays:
  radius_deg: 1.5           # stations this close are beamed; null turns that off
  table: null               # or name the groups: columns station and group
  reference: S

gather:
  min_probability: 0.5      # of being good or fair; changing a gather key needs no new scan
  max_q_value: null         # 0.05 accepts by the decoys instead
  differential_to: S        # gives ScS-S times
  differential_with: null   # or take the other phase from the OUT of its own job
