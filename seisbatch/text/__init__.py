"""The tables and dates that users write, and the CSV that they read."""
