"""Files that survive kills, full disks and the faults of network file systems."""
