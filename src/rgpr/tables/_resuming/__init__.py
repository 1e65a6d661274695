"""Carrying on from an earlier run without losing a reading or a map."""
