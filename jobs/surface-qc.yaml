# Screen Rayleigh and Love waves at 30-60 s, and measure their group velocities.
# Copy this file to change it, or use --set. `seisbatch keys surface-qc` lists every key.
method: surface
learner: network

prepare:
  response: optional   # samples with neither a response nor stated units count as displacement
  group_periods_s: [30, 40, 50, 60]

gather:                # changing a gather key needs no new scan
  reject_below: 0.4
  accept_from: 0.6     # those in between are marginal, and go to review.html
  max_q_value: null    # 0.05 accepts by the decoys instead
