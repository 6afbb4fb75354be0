"""Limits on input, set well above real use. What exceeds one is refused before it is read."""

#: Job files and site profiles.
YAML_BYTES = 1_000_000
YAML_DEPTH = 20
YAML_VALUES = 100_000
#: Tables, catalogues, station files, Earth models and network weights.
FILE_BYTES = 1_000_000_000
#: A SAC or miniSEED file. ASDF and SeisBench files are read in pieces, and may be of any size.
WAVEFORM_BYTES = 2_000_000_000
#: One trace: more than eleven days at 100 Hz.
TRACE_SAMPLES = 100_000_000
