"""A state for fixed stations, which remembers their whole past."""
