"""From a file of any kind, or a DataFrame, to a sheet of cells."""
