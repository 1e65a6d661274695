"""What the reader is looking for in a header."""

import dataclasses
from collections.abc import Sequence

from rgpr.tables._reading.headings import TIME_ROLES, expand_names, matches, obvious


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What marks a line as the header, and which columns are worth holding in memory.

    The header has each of `names`, and an obvious heading from each group of roles in `guessed`.
    A table of readings has the columns `time`, which are guessed if there are none.
    """

    names: tuple[str, ...] = ()
    guessed: tuple[tuple[str, ...], ...] = ()
    optional: tuple[str, ...] = ()
    optional_roles: tuple[str, ...] = ()
    everything: bool = False
    time: tuple[str, ...] | None = None

    @property
    def full_score(self) -> int:
        return len(self.names) + len(self.guessed)

    def score(self, header: Sequence[str]) -> int:
        named = sum(bool(matches(header, expand_names(header, [name])[0])) for name in self.names)
        return named + sum(bool(obvious(header, *roles)) for roles in self.guessed)

    def has_time(self, header: Sequence[str]) -> bool:
        if self.time:
            return bool(matches(header, expand_names(header, self.time)[0]))
        return self.time is None or bool(obvious(header, *TIME_ROLES))

    def rank(self, header: Sequence[str]) -> tuple[bool, int]:
        """Orders a file's tables, so that a list of stations does not pass for a survey."""
        return len(header) > 1 and self.has_time(header), self.score(header)

    def keeps(self, header: Sequence[str]) -> list[int]:
        # Readings that may be a survey, or need reshaping, can need any of their columns.
        is_unusual = self.time is not None and (
            self.score(header) < self.full_score or not (self.time or obvious(header, "time"))
        )
        if self.everything or is_unusual:
            return list(range(len(header)))
        roles = ["side", *self.optional_roles, *(r for roles in self.guessed for r in roles)]
        names = [*expand_names(header, self.names), *self.optional, *obvious(header, *roles)]
        return sorted({i for name in names for i in matches(header, name)})
