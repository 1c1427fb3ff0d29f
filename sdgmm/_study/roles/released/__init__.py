"""The roles of a format 1 study, whose exchange released parties speak too."""
