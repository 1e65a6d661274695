"""From cells to times. A wall time is microseconds since 1970 on a local clock, or NaN."""
