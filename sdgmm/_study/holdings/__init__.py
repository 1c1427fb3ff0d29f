"""An owner's table, the rows and columns that each analysis takes from it, and the controls on those."""
