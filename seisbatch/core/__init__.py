"""What passes between all other parts: records, times, small tables and q-values."""
