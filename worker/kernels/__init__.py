"""A worker's products. `c/` has one file for each instruction set, behind the table in `c/table.c`."""
