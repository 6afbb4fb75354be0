# What the method adds to seisbatch/engine/outputs.yaml.
records.csv:
  columns:
    probability: That of the record's pick.
    distance_deg, distance_km, source_depth_km: The epicentral distance, and the depth of the source.
    p_from, p_shift_s: Where the time of P came from, and how far it was then moved.
    p_snr: The height of P over the RMS noise.
    p_residual_s: The time of P less that which the distance and the origin time give.
    clipped: Whether the record is clipped.
    steps: The steps by which the record was prepared.
picks.csv:
  columns:
    distance_km, source_depth_km: As in `records.csv`.
    moho_km, moho_other_km: The depth of the Moho that gives the pick's time, and a second one if two do.
    moho_ambiguous: Whether that second depth cannot be ruled out.
    bounce_latitude, bounce_longitude: The point of reflection.
    standout: The pulse's peak over the median of the coda before or after it.
    cell_moho_km: The depth of the accepted cell in which the record reflects.
    curve_residual_s, on_curve: The pick's time less that of the cell's curve, and whether it lies within 0.4 s of that.
moho.csv:
  about: It has one row for each cell with enough records. Only an accepted cell has a depth.
  columns:
    cell: The cell's name.
    latitude, longitude: The mean point of reflection of its records.
    centre_latitude, centre_longitude, radius_km: Its circle.
    moho_km, moho_error_km: The depth of the Moho, and its standard error.
    resampling_error_km: The scatter of that depth when whole events are resampled.
    lower_vp_km_s, lower_vp_error_km_s: The velocity of the lower crust, if the distances fix it.
    records, events, stations: Their numbers.
    q_value, accepted, declined, reviewed: As in `picks.csv`.
    score, peak_km: The height and the depth of the stack's highest peak. They are given for declined cells too, so do not quote them as a depth of the Moho.
moho.nc:
  about: It holds the map as a grid, if a cell is accepted. Each node has the `moho_km`, `moho_error_km`, `radius_km` and `q_value` of the smallest accepted cell that holds it.
summary.json:
  columns:
    moho: "`median_km` and `error_km` are medians over the accepted cells, and `count` is the number of their records. Without any they are null, null and 0, and `reason` says why. `not_stacked` counts the records that were left out. After a review, `unreviewed_median_km` is the median without it. `other_median_km` is the median of the single picks' second depths, and should not be quoted."
    picks_per_year: The number of accepted picks in each year.
