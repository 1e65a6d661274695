"""The `rgpr` command."""

import gc
import sys


def main() -> None:
    # Importing and tracing make many lasting objects, which frequent collections only rescan.
    gc.set_threshold(200_000)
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
    finally:
        gc.freeze()  # The last collection would take a second, to no purpose.


if __name__ == "__main__":
    main()
