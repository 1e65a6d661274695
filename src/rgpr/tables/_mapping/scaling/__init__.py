"""Between the table's units and those in which the models work."""
