"""Read the tables and dates that users write, and write CSV files for them."""
