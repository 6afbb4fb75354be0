"""The folder OUT/work, by which a job goes on after a kill and does nothing twice."""
