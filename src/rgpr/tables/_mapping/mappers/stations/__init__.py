"""Maps from a network of fixed stations."""
