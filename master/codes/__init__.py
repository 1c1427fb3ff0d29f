"""The linear model that all schemes share, and its one decoder."""
