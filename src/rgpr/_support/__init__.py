"""What every part leans on: checks, tracing, linear algebra, statuses and the file format."""

from pathlib import Path

# Where compiled programs are kept. Only the command sets it, before it imports the rest.
program_folder: Path | None = None
