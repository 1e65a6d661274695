"""The `rgpr` command."""

import sys


def main() -> None:
    try:
        from rgpr._cli import app
        from rgpr._cli.cache import compiled_programs

        with compiled_programs():
            app(prog_name="rgpr")
    except ModuleNotFoundError as error:
        if (error.name or "rgpr").startswith("rgpr"):
            raise
        sys.exit(
            f"The rgpr command needs {error.name}, from the extra rgpr[cli]. "
            "In a clone of rgpr, run: pip install '.[cli]'"
        )


if __name__ == "__main__":
    main()
