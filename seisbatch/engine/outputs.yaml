# The files that every job writes. The manual's reference is made from this file and from those of
# the methods, and the tests hold what the jobs write against them. A * in a name stands for any text.
records.csv:
  about: It has one row for each input, whether that was used or not.
  columns:
    record_id: The record's name, which is its event followed by its network, station, location and band.
    source_file: The name of the first file from which the record came.
    status: "`ok`, or `rejected` if the record cannot be used."
    reason: Why the record is rejected.
    source_files: The names of all its files, joined by semicolons.
    doubt: Any doubt about the record's response.
picks.csv:
  about: It has one row for each candidate. A usable record keeps its best one for each phase, accepted or not.
  columns:
    record_id, source_file: The record, as in `records.csv`.
    phase: The name of the phase.
    time: The time of the pick, in UTC.
    offset_s: The pick's time, counted from the SS pick for a precursor, from P for PmP, and otherwise from the predicted time or the marker.
    error_s: The standard error of the time, if the picker gives one. A pick that a reviewer has moved keeps the picker's.
    quality, probability: The picker's score. A picker gives one or the other.
    polarity: 1 or -1.
    accepted: "`true` or `false`."
    distance_deg: The epicentral distance.
    q_value: The share of false picks among all those that score at least as well.
    declined: Why the pick is not accepted.
    reviewed: "`true` if a reviewer's verdict has decided the pick."
verdicts.csv:
  about: It lists the stored verdicts, if there are any. It is also a label table.
  columns:
    record_id, group_id: The record, or else the beam, cap or cell, that was judged.
    phase: The phase that was judged.
    grade: "`good`, `fair` or `poor` if the reviewer gave one, and otherwise `accepted` or `rejected`."
    accepted: The verdict.
    time, polarity: The reviewer's time in UTC, and polarity, of an accepted pick.
    comment: The reviewer's words.
    in_force: "`false` if the verdict cannot take effect, for instance because the job now rejects the record, or because the SS of an accepted precursor is rejected."
summary.json:
  about: It holds the job's statistics. These are its entries.
  columns:
    format_version: The version of this file's format.
    counts: The numbers of records and picks, the reasons for those that are rejected or declined, and how many units were computed and reused.
    decoys: For each phase, the numbers of searches and of accepted decoys, the `false_share`, and whether the picks are `better_than_decoys`.
    controls: The outcome and the p-value of each control.
    doubtful_metadata: The records and stations whose responses are in doubt.
    review: How many verdicts are stored and in force, and how many picks they have changed.
    audit: For each phase, the false share by a reviewer's eye with its 95% interval, the share by the decoys, and how many decoys the reviewer accepted.
    provenance: The versions, the archive, the model and all keys.
    files: The names of the other files that the job wrote.
report.html:
  about: It is the report, with all figures. It needs no network.
review.html:
  about: It is the page on which the most doubtful picks are judged by eye.
figures/*:
  about: These are the report's figures, as PNG and in any further `report.formats`.
review/*:
  about: This folder holds the stored verdicts in `verdicts.json`, and the pages that `seisbatch review` has made. Do not delete it.
work/*:
  about: This folder holds what later runs need in order to do nothing twice. Deleting it costs only time.
evaluation.html, evaluation.json:
  about: "`evaluate` writes these in place of the report and the summary."
evaluation.csv:
  about: "`evaluate` writes a row for each labelled record, with what the method measured on it. Times in it are the picks less their labels."
recall.csv:
  about: "`evaluate` writes it for records with planted arrivals."
  columns:
    phase, snr: The phase, and a range of its height over the noise.
    median_snr, planted: The median of that ratio, and the number of arrivals in the range.
    recall: The share of them that is accepted at the right time.
