"""Quality control of surface waves after Chai and co-workers, and their group velocities."""
