"""Keeping users' text as text in the files that are written."""


def inert(text: object) -> str:
    """A CSV cell on one line, which a spreadsheet will not take for a formula."""
    text = " ".join(str(text).split())
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text
