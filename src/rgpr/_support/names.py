"""Taking apart the names that people give to columns."""

import re


def words(name: str) -> list[str]:
    """The lower-case words of a name, such as "WindDir_10m"."""
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).casefold())
