"""Measures one `rgpr run` for the other `tables_` benchmarks."""

import time

import harness


def measure(*arguments):
    """The seconds and peak gigabytes of a run in a process of its own, start-up included."""
    start = time.perf_counter()
    gigabytes = harness.in_fresh_process(__file__, "run", *arguments, "--quiet")
    return time.perf_counter() - start, gigabytes


if __name__ == "__main__":
    from rgpr.__main__ import main

    try:
        main()
    finally:
        print(harness.peak_gigabytes())
