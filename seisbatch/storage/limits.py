"""Limits on input, set well above real use. What exceeds one is refused before it is read."""

#: The size, the depth of nesting and the number of values of a job file or a site profile.
YAML_BYTES = 1_000_000
YAML_DEPTH = 20
YAML_VALUES = 100_000
#: The size of a table, a catalogue, a station file, an Earth model or a network's weights.
FILE_BYTES = 1_000_000_000
#: The size of a waveform file. ASDF and SeisBench files are read in pieces, and may be of any size.
WAVEFORM_BYTES = 2_000_000_000
#: A packed file may grow to this many times its size when it is unpacked.
UNPACKED_RATIO = 100
#: That allowance is raised to the first of these sizes, and capped at the second.
UNPACKED_BYTES = (200_000_000, 20_000_000_000)
#: The number of files that a packed file may hold.
UNPACKED_FILES = 200_000
#: How deeply packed files may be nested. A .tar.gz has two levels.
UNPACKED_LEVELS = 4
#: The length of one trace, which is more than eleven days at 100 Hz.
TRACE_SAMPLES = 100_000_000
