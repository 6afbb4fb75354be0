"""SLURM: site profiles, batch scripts, chains of jobs, and schedules."""
