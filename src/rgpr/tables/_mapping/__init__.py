"""From readings to maps."""
