"""Readers that turn a file's bytes into cells, or straight into numbers."""
