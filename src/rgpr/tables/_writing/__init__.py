"""From maps to files, pictures and words."""
