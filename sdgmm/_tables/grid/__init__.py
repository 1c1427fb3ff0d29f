"""From cells to numbers: which rows are the header, the data and the notes."""
