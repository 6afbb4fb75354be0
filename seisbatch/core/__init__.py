"""The types that all other packages share: records, times, small tables and q-values."""
