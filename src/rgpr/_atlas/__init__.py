"""A long ring of readings, in which each place is estimated from its own neighbours."""
