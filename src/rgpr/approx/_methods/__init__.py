"""The approximations, each of which estimates f."""
