"""Least squares in exact arithmetic: the sums from a job, and the fit from the sums."""
