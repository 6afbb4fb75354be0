# What the method adds to seisbatch/engine/outputs.yaml.
records.csv:
  columns:
    grade, probability: Those of the record's best waveform.
    distance_deg: The epicentral distance.
    noise_s: The length of the noise before the window.
    clipped: Whether any component is clipped.
    left_out: Each component that is not scored, and why.
    note: A warning, if samples without a response were taken as displacement.
picks.csv:
  columns:
    grade: "`accepted`, `marginal` or `rejected`."
    component: Z, R or T.
    group_*s_km_s: The group velocity at each of `prepare.group_periods_s`.
accepted.txt:
  about: It lists the paths of the files of the accepted waveforms.
stations.csv, events.csv:
  about: They have one row for each station, or each event.
  columns:
    station, event_id: Its name.
    latitude, longitude: Its place.
    <<: &shares
      waveforms, accepted_share: The number of its waveforms, and the share of them that is accepted.
station_history.csv:
  about: It has one row for each station and period of time.
  columns:
    station, period: The station, and the day, month or year.
    <<: *shares
learning_curves.csv:
  about: "`evaluate` writes the scores and costs of each learner against the number of its training examples."
summary.json:
  columns:
    grades: The number of records, and of waveforms, of each grade.
    group_velocities: For each wave and period, the scatter of all and of the accepted velocities, and the median of the accepted ones.
