"""One window of readings: its state, its updates and its posterior."""

from rgpr._window import kind  # noqa: F401 (it registers the window's verbs)
