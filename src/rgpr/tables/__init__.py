"""From a table of readings to maps. Needs the `cli` extra."""

from rgpr.tables._checking import check
from rgpr.tables._frames import run
from rgpr.tables._reading.read import read

__all__ = ["check", "read", "run"]
