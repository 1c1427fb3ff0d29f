"""The public functions that are one job, or a plan for one."""
