"""Turn cells into numbers, and find which rows are the header, the data and the notes."""
