# Grade and pick PcP on the vertical, as a WWSSN short-period seismograph would record it.
# Copy this file to change it, or use --set. `seisbatch keys pcp` lists every key.
method: onset
family: teleseismic

prepare:
  phase: PcP
  distance_deg: [0, 80]
  band_hz: [1, 3]
  response: auto            # none if it is removed but the records do not say so
  other_phases: [P, pP, sP, PP, PPP, S, sS, SS, SKS, pPcP, sPcP, ScP, PcS, ScS, PKiKP]

arrays:
  radius_deg: 1.5           # stations this close are beamed; null turns that off
  table: null               # or name the groups: columns station and group
  reference: P

errors:
  source_depth_km: 15       # of the catalogue's depths; it sets how wide a time pP and sP claim

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.5    # a threshold in its place
  differential_to: P        # gives PcP-P times
  differential_with: null   # or take the other phase from the OUT of its own job

simulate:
  phases: [PcP, PKiKP]
