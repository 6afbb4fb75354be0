# Screen Rayleigh and Love waves at 30-60 s, and measure their group velocities.
# Copy this file to change it, or use --set. `seisbatch keys surface-qc` lists every key.
method: surface
learner: network

prepare:
  response: optional   # samples with neither a response nor stated units count as displacement
  group_periods_s: [30, 40, 50, 60]

gather:                     # changing a gather key needs no new scan
  # Picks are accepted up to a q-value of 0.1, unless you set one of these:
  # max_q_value: 0.05       # another limit
  # accept_from: 0.6        # a threshold in its place
