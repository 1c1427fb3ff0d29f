"""The one way in for arrays and data frames."""
