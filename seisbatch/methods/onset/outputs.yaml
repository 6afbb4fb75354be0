# What the method adds to seisbatch/engine/outputs.yaml.
records.csv:
  columns:
    grade, probability: Those of the record's pick.
    distance_deg: The epicentral distance.
    bounce_latitude, bounce_longitude: The point of reflection, or the point halfway for a phase that has none.
    snr: The height of the picked arrival over the noise before it.
    overlap: The other phases that are predicted in the window.
    clipped: Whether the record is clipped.
    steps: The steps by which the record was prepared.
    fault: A glitch or a filled gap in the window.
    reference_residual_s: The observed P less its prediction, if the window is centred by that.
    components: The components that a SeisBench model was given.
picks.csv:
  columns:
    grade: "`good`, `fair` or `poor`."
    peak_time, peak_offset_s: The first peak or trough after the first break, in UTC and as an offset.
    bounce_latitude, bounce_longitude, overlap: As in `records.csv`.
    <<: &corrections
      ellipticity_s, elevation_s: The times to add to the prediction for a spherical Earth.
      residual_s: "`offset_s` less both of those."
    beam_id: The beam of the record's group.
    aligned_offset_s, aligned_error_s: The record's time by correlation with the beam of the other stations, and its error, if the beam is accepted.
    aligned_polarity, aligned_correlation: The polarity and the height of that correlation. The polarity is corrected for a reversed sensor.
    station_flag: "`reversed` for a reversed sensor, and `clock` for a wrong clock, which stays in the time."
    timed_by: Whether the time is that of the `picker`, the `template`, the `beam` or the `reviewer`.
    picked_offset_s: The picker's first break, whatever `timed_by` says.
    after_p_s: For a SeisBench model's S, its time after an accepted P.
beams.csv:
  about: It has one row for each group of stations.
  columns:
    beam_id, event_id, group: The beam's name, which is that of its event followed by that of its group.
    phase: The phase that is beamed.
    stations: The number of records in the beam.
    accepted, declined, q_value, reviewed: As in `picks.csv`.
    score: "`snr` times the square root of `coherence`."
    snr: The beam's height over its noise.
    coherence, coherence_error: It is about 1 for noise, and at most the number of stations.
    time, offset_s, error_s, polarity: The first break at the group's centre.
    timed_by: Whether that comes from a correlation with the reference phase, or is picked on the beam.
    first_break_s: The offset that is picked on the beam, whatever `timed_by` says.
    slowness_s_per_deg, slowness_error_s_per_deg, predicted_slowness_s_per_deg: The slowness, with its error and its prediction.
    back_azimuth_deg, back_azimuth_error_deg, predicted_back_azimuth_deg: The direction, likewise.
    amplitude_nm, amplitude_error_nm: The median height at the stations. With `prepare.response=none` it is in the records' unit.
    distance_deg, latitude, longitude: The distance and the place of the group's centre.
    bounce_latitude, bounce_longitude: The point of reflection.
    <<: *corrections
    note: What could not be measured, and why.
    reference_residual_s: The observed P less its prediction.
    band_low_hz, band_high_hz: The band of the beam.
    pP_minus_P_s: The time of pP after P, if that is clear. It is good to about a second.
array_stations.csv:
  about: It has one row for each record of a group.
  columns:
    record_id, beam_id, station_flag: As in `picks.csv`.
    delay_s, delay_error_s: How much later than at the other stations the reference phase comes, after its predicted moveout.
    reference_correlation: How like the others its reference phase is.
    left_out: Why the record is not in the beam.
differential.csv, beam_differential.csv:
  about: They have one row for each record, or each beam, on which both phases are accepted. Times are the later phase less the earlier.
  columns:
    record_id, source_file, beam_id: The record or the beam.
    distance_deg, bounce_latitude, bounce_longitude: The distance, and the later phase's point of reflection.
    differential_s, error_s: The time from the first breaks, and its error.
    residual_s, peak_residual_s: That time less its prediction, and the same from the first peaks. Neither is corrected.
    correlated_s, correlated_residual_s, correlated_error_s: The same by cross-correlation. They are empty if a reviewer has moved the pick.
    correlation, t_star_s: The height of the correlation, and the further attenuation that fits best.
    amplitude_ratio: The height of the later phase over that of the earlier.
    ellipticity_s, elevation_s, source_depth_s: What the flattening, the station's height and a measured depth of the source add to the time.
    corrected_residual_s, corrected_error_s: The residual less those three, and its error. It comes from the correlation if that reaches 0.7.
    total_error_s: That error, with those of the source and the mantle.
    cmb_depth_km, outer_core_thickness_km: The depth of the core-mantle boundary or, from PKiKP less PcP, the thickness of the outer core.
    cmb_depth_error_km, outer_core_thickness_error_km: Their errors from the timing alone.
    cmb_depth_total_error_km, outer_core_thickness_total_error_km: Their errors with the source and the mantle.
repeats.csv:
  about: It has one row for each station and place from which several sources give differential times.
  columns:
    station: The station's codes.
    source_latitude_deg, source_longitude_deg, source_depth_km: The place of the sources.
    events: Their number.
    median_residual_s, median_error_s: The medians of their corrected residuals and errors.
    range_s, scatter_s: The range and the scatter of those residuals.
source_depths.csv:
  about: It has one row for each event whose beams were searched for pP and sP.
  columns:
    event_id, source_depth_km: The event, and its depth in the catalogue.
    measured_depth_km, measured_depth_error_km: The depth that pP and sP give, and its assumed error.
    pP_minus_P_s, distance_deg: The time of pP after P for that depth, at this distance.
    beams, score: The number of beams, and how sharply their power rises at the two phases.
    declined: Why no depth is given.
pdp.csv:
  about: It has the best candidate for PdP of each group.
  columns:
    beam_id, event_id, distance_deg, bounce_latitude, bounce_longitude: As in `beams.csv`.
    phase, accepted, declined, score: The phase, whether it is accepted, why not, and the score of its beam.
    time, after_p_s, error_s: Its time in UTC and after P, and the error of that.
    correlation: How like P it is.
    slowness_s_per_deg, slowness_error_s_per_deg, predicted_slowness_s_per_deg: Its slowness, with its error and its prediction.
    p_slowness_s_per_deg: The slowness of P.
    reflector_depth_km, height_above_core_km: Where its reflector lies.
    reflector_depth_error_km, reflector_depth_total_error_km: The error from the timing alone, and with the source and the mantle.
summary.json:
  columns:
    grades, overlapped: The number of picks of each grade, and of windows that another phase overlaps.
    beams: The numbers of groups, of accepted beams, of reversed sensors and of wrong clocks, and the beams' decoys.
    differential, beam_differential: The phases and the number of the differential times, with their median residual and depth.
    repeats: How well repeated sources agree.
    source_depths: The number of events, and of those with a measured depth.
    pdp: The number of beams and decoys on which PdP is named, and its median depth.
    components: For a SeisBench model, the number of records with each set of components.
