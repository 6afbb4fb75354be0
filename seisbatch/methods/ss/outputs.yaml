# What the method adds to seisbatch/engine/outputs.yaml.
records.csv:
  columns:
    distance_deg: The epicentral distance.
    bounce_latitude, bounce_longitude: The point halfway along the path.
    snr: The height of the main phase over the RMS noise.
    steps: The steps by which the record was prepared.
    radiation: The share of the source's strongest radiation that leaves towards the station, if the moment tensor is known.
    period_s: The period of the main phase's pulse.
picks.csv:
  columns:
    bounce_latitude, bounce_longitude: The point halfway along the path.
    correction_s: The correction for the crust and the mantle. The corrected time is `offset_s + correction_s`.
    amplitude: The height of the pick, as a share of the main phase.
    ellipticity_s: The time to add to the prediction for a spherical Earth.
    ellipticity_from_ss_s: The part of that which remains in the time from the main phase.
    resonance_s: What the ringing of the local crust and ocean adds to the correction.
trends.csv:
  about: It has one row for each pick that lies on a trend.
  columns:
    record_id, distance_deg, offset_s: As in `picks.csv`.
    trend: The precursor on whose trend the pick lies.
    residual_s: The pick's time less that of the trend.
caps.csv:
  about: It has one row for each cap of single picks, if those give a map.
  columns:
    <<: &cap
      cap_deg, latitude, longitude: The cap's radius and centre.
      corrected: Whether the row is corrected for the crust and the mantle.
      s410s_s, s660s_s: The times of the two precursors from the main phase, at 125°.
      s410s_error_s, s660s_error_s: Their standard errors.
      s410s_ellipticity_s, s660s_ellipticity_s: What the Earth's flattening adds to those times. The depths allow for it.
      depth_410_km, depth_660_km, thickness_km: The two depths, and the thickness of the transition zone between them.
      depth_410_error_km, depth_660_error_km, thickness_error_km: Their standard errors.
    count, s410s_count, s660s_count: The number of picks in the cap, and of those of each precursor.
    depth_300_km, depth_520_km: The median depth of the unnamed picks near those depths, where they cluster.
stacks.csv:
  about: It has one row for each stack. A depth that is not accepted is empty.
  columns:
    stack: The stack's name. For a ready-made stack it is that of its record.
    <<: *cap
    count, events: The numbers of its records and events.
    reach_deg: How far from the centre its farthest record bounces.
    resampled: What was resampled for its errors.
    period_s: The period of its pulse.
    test_relief_km: The relief that comes back in the resolution test.
    s410s_q_value, s660s_q_value: The q-values of the two peaks.
    s410s_recurrence, s660s_recurrence: The share of the resamples in which each peak comes back.
    s410s_events, s660s_events: The number of events on which each peak rests.
    depth_*_km, amplitude_*: The depth and the height of the clearest accepted reflector in each range of `reflectors.ranges_km`.
stack_picks.csv:
  about: It has one row for each peak of the job's stacks, accepted or not.
  columns:
    <<: &peak
      stack: The stack's name.
      phase: The name of the precursor.
      offset_s, error_s: Its time from the main phase at 125°, and the standard error of that.
      amplitude: Its height, as a share of the main phase.
      q_value: Its q-value against the null stacks.
      recurrence: The share of the resamples in which it comes back.
      depth_km, depth_error_km: The depth of its reflector, and the standard error of that.
      events: The number of events on which it rests.
      slowness_s_per_deg, slowness_error_s_per_deg, predicted_slowness_s_per_deg: Its slowness less that of the main phase, with its error and its prediction.
      control_p_value: Its p-value against shuffled distances.
    quality, probability: The picker's scores for the same peak. They do not affect acceptance.
    accepted, declined, reviewed: As in `picks.csv`.
reflectors.csv:
  about: It has one row for each accepted reflector. The stack named `all` holds all records.
  columns:
    <<: *peak
    cap_deg, latitude, longitude, corrected, count: As in `stacks.csv`.
    sign: 1 if the impedance rises with depth, and otherwise -1.
    amplitude_error: The standard error of the height.
    neighbours: The number of adjoining caps that show the reflector too.
stack_traces.nc:
  about: It holds the job's stacks against time, in the order of `stacks.csv`.
grids/*.nc:
  about: Each holds one map as a global grid. GMT reads it as in `stacks-10.nc?thickness_km`.
volumes/*.nc:
  about: Each holds the `reflectivity` and its `noise` against depth, latitude and longitude.
summary.json:
  columns:
    trends: For each precursor, the count, slope, time at 125°, scatter and p-value of its trend, or a note on why it has none.
    stacks: For each size of cap, the number of stacks and their median depths.
    stacks_computed: How many stacks this run did not find in the cache.
    reflectors: The accepted reflectors.
    maps_of_records, maps_of_stacks: The false share and the number of independent regions of each map.
    resolution: The outcome of the resolution test.
    planted: For simulated records, how well the planted depths come back.
