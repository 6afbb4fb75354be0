"""Limits on input, set well above real use. What exceeds one is refused before it is read."""

#: Job files and site profiles.
YAML_BYTES = 1_000_000
YAML_DEPTH = 20
YAML_VALUES = 100_000
#: Tables, catalogues, station files, Earth models and network weights.
FILE_BYTES = 1_000_000_000
#: A waveform file. ASDF and SeisBench files are read in pieces, and may be of any size.
WAVEFORM_BYTES = 2_000_000_000
#: A packed file may grow so many times, within these bounds, and hold so many files. A .tar.gz
#: has two levels.
UNPACKED_RATIO, UNPACKED_BYTES = 100, (200_000_000, 20_000_000_000)
UNPACKED_FILES, UNPACKED_LEVELS = 200_000, 4
#: One trace: more than eleven days at 100 Hz.
TRACE_SAMPLES = 100_000_000
