"""All the options of a run."""

from rgpr.tables._mapping.planning.options import Settings
from rgpr.tables._reading.options import Spelling


class Options(Spelling, Settings, total=False):
    pass
