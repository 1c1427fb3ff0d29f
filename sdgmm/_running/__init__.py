"""Clusters, and the step from a function's keywords to a job on one."""
