"""What a job will do, and whether it fits."""
