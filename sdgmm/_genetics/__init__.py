"""The genetic relationship matrix of a PLINK fileset, and its principal components."""
