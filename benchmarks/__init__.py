"""Speed, memory and accuracy. Each speed is a ratio to a baseline in the same run."""
