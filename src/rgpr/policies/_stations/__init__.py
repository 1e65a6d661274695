"""The policy that keeps a network of stations."""
