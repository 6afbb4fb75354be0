# PmP in vertical records of local earthquakes, and the depth of the Moho.
# Copy this file to change it, or use --set. `seisbatch keys pmp` lists every key.
method: pmp

prepare:
  p_markers: [P, a]   # where the observed P is; failing those, p_table; failing that, p_picks
  p_table: null       # a label table with phase P
  p_picks: null       # the OUT of the onset job
  rough_markers: [t0] # failing all: a predicted P, which is picked again
  distance_km: [50, 200]
  depth_km: [-5, 20]

crust:                # Hadley and Kanamori's southern California; the last top is the Moho
  tops_km: [0, 5.5, 16, 32]
  vp_km_s: [5.5, 6.3, 6.7, 7.8]
  # Or take the layers from CRUST1.0, at the latitude and longitude of your region:
  # model: ~/models/crust1.0
  # at: [34.5, -117]

cells:                # changing a cells key needs no new scan
  radii_km: [25, 50, 100, 200]

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # min_probability: 0.8    # a threshold in its place
