"""What the methods' simulators share: events, stations, sensors, pulses and noise."""
