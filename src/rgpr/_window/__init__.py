"""One window of readings: its state, its updates and its posterior."""
