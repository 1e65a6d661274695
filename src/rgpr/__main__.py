"""The `rgpr` command."""

import sys


def main() -> None:
    try:
        from rgpr._cli import app
    except ModuleNotFoundError as error:
        if (error.name or "rgpr").startswith("rgpr"):
            raise
        sys.exit(f"The rgpr command needs {error.name}. Install it with: pip install 'rgpr[cli]'")
    app(prog_name="rgpr")


if __name__ == "__main__":
    main()
