"""From a table of readings to maps. Needs the `cli` extra."""

from rgpr.tables._frames import run
from rgpr.tables._reading.read import read

__all__ = ["read", "run"]
