"""From files and frames to readings."""
