"""A whole stream, in blocks of steps that share their work."""
