"""Chosen columns of a table with their cells as they are, for callers that know what each column should hold."""
