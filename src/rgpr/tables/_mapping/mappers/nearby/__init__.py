"""Maps of many readings, in which each place is estimated from those near it."""
