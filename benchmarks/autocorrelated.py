"""The tables and side studies of Chokhachian, Katzfuss and Ding, and speed beside GPBoost.

    python benchmarks/autocorrelated.py DATA [--tables robot wind ...] [--cache results.jsonl]

Each finished job is added to the cache, so an interrupted run goes on where it stopped.
"""

import argparse
import json
from pathlib import Path

import numpy as np
import records
from harness import describe_machine, in_fresh_process, print_table

LEVELS, TURBINES = ("low", "medium", "high"), ("wt1", "wt2", "wt5")

# Tables 1 and 2: RMSE and NLPD at the three levels, and seconds.
PAPER_ROBOT = {
    "laGP": (0.052, 9.052, 7.764, -1.195, 6.756, 5.900, 2030),
    "twinGP": (0.028, 6.954, 6.104, -2.253, 3.332, 3.199, 6),
    "SV(x)": (0.013, 8.102, 7.041, -2.977, 4.297, 3.314, 93),
    "SV(x,t)": (0.013, 8.022, 6.943, -2.979, 4.274, 3.293, 93),
    "thinned laGP": (0.059, 9.472, 8.294, -1.014, 6.581, 5.812, 1649),
    "thinned twinGP": (0.037, 6.824, 5.966, -1.997, 3.315, 3.174, 81),
    "thinned SV": (0.013, 6.809, 5.936, -2.970, 3.346, 3.197, 188),
    "tempGP": (0.019, 7.015, 5.909, None, None, None, 8234),
}
# Tables 6, 7 and 9: the same for the three turbines, with seconds for one fold.
PAPER_WIND = {
    "laGP": (7.87, 8.36, 9.35, 3.25, 3.41, 3.41, 1902),
    "twinGP": (8.78, 9.14, 9.19, 3.59, 3.62, 3.62, 6),
    "SV(x)": (7.75, 8.98, 9.20, 3.62, 3.74, 3.79, 66),
    "SV(x,t)": (7.02, 8.61, 8.16, 3.51, 3.68, 3.61, 66),
    "thinned laGP": (6.32, 8.07, 8.19, 3.44, 3.55, 3.65, 1482),
    "thinned twinGP": (6.32, 7.05, 6.66, 3.44, 3.49, 3.41, 120),
    "thinned SV": (5.75, 6.72, 6.58, 3.20, 3.34, 3.38, 222),
    "tempGP": (6.09, 7.09, 6.56, None, None, None, 4986),
}


class Jobs:
    def __init__(self, data, cache, gpboost_tasks):
        self.data, self.cache, self.gpboost_tasks = data, cache, gpboost_tasks
        lines = cache.read_text().splitlines() if cache.exists() else []
        # A line without its end was cut off by an interruption.
        self.done = dict(json.loads(line) for line in lines if line.endswith("}]"))

    def __call__(self, task, method):
        """One job, timed from a cold start."""
        return self.together([{"task": task, "method": method}])[0]

    def together(self, jobs):
        """Several that share their compilation, and so are good for accuracy only."""
        names = [json.dumps(job) for job in jobs]
        if missing := [name for name in names if name not in self.done]:
            results = in_fresh_process(records.__file__, self.data, *missing)
            self.done.update(zip(missing, results, strict=True))
            with self.cache.open("a") as file:
                file.writelines("\n" + json.dumps([name, self.done[name]]) for name in missing)
        return [self.done[name] for name in names]

    def cross_validated(self, turbine, method):
        """Mean scores over the folds. Only one fold of one turbine is timed."""
        seconds = self("wt5 fold0", method)["seconds"]
        tasks = [f"{turbine} fold{fold}" for fold in range(records.FOLDS)]
        folds = self.together([{"task": task, "method": method} for task in tasks])
        means = {name: np.mean([fold[name] for fold in folds]) for name in folds[0]}
        return means | {"seconds": seconds}


def beside_paper(names, published, measure):
    rows = []
    for method, figures in published.items():
        results = [measure(name, method) for name in names]
        ours = [f"{result[score]:#.3g}" for score in ("rmse", "nlpd") for result in results]
        ours.append(f"{np.mean([result['seconds'] for result in results]):.1f}")
        cells = [a if b is None else f"{a} ({b:,})" for a, b in zip(ours, figures, strict=True)]
        coverage = [result["coverage"] for result in results]
        rows.append([method, *cells, f"{min(coverage):.3f}–{max(coverage):.3f}"])
    header = [f"{score} {name}" for score in ("RMSE", "NLPD") for name in names]
    print_table(["Ours (the paper's)", *header, "Seconds", "95% coverage"], rows)


def robot(jobs):
    beside_paper(LEVELS, PAPER_ROBOT, lambda level, method: jobs(f"robot {level}", method))


def wind(jobs):
    beside_paper(TURBINES, PAPER_WIND, jobs.cross_validated)


def peers(jobs):
    rows = []
    for task in (*(f"robot {level}" for level in LEVELS), "wt1 future", "wt5 future"):
        ours, trees = jobs(task, "thinned SV"), jobs(task, "gradient boosting")
        row = [task, *(f"{r['rmse']:#.3g} in {r['seconds']:.1f} s" for r in (ours, trees)), "", ""]
        if task in jobs.gpboost_tasks:
            peer = jobs(task, "GPBoost")
            speed_up = f"{peer['seconds'] / ours['seconds']:.1f}×"
            row[-2:] = f"{peer['rmse']:#.3g} in {peer['seconds']:.0f} s", speed_up
        rows.append([*row, f"{ours['coverage']:.3f}"])
    header = ["RMSE", "thinned SV", "Gradient boosting", "GPBoost", "Speed-up", "Our coverage"]
    print_table(header, rows)

    peer = jobs("robot medium", "GPBoost")["seconds"]
    results = [jobs("robot medium", method) for method in records.METHODS]
    rows = [
        ["Share of GPBoost's time", *(f"{result['seconds'] / peer:.3f}" for result in results)],
        ["Peak, GB", *(f"{result['gigabytes']:.1f}" for result in results)],
    ]
    print_table(["robot medium", *records.METHODS], rows)


def scaling(jobs):
    rows = []
    for count in (20_000, 200_000, 1_000_000):
        result = jobs(f"simulated {count}", "thinned SV")
        rows.append([f"{count:,}", *(f"{result[n]:.3g}" for n in ("seconds", "gigabytes", "rmse"))])
    print_table(["Rows", "Seconds", "Peak, GB", "RMSE"], rows)


def future_errors(jobs, method, option, values):
    varied = [{"task": "wt5 future", "method": method, option: value} for value in values]
    return [result["rmse"] for result in jobs.together(varied)]


def thinning(jobs):
    numbers = (1, 2, 5, 11, 25, 50, 100, 300)
    errors = future_errors(jobs, "thinned SV", "thinning", numbers)
    print_table(["Thinning number", *numbers], [["WT5 future", *(f"{e:.2f}" for e in errors)]])


def seeds(jobs):
    rows = []
    for method in ("SV(x)", "thinned SV", "twinGP", "thinned twinGP"):
        errors = future_errors(jobs, method, "seed", range(1, 11))
        rows.append([method, *(f"{summary(errors):.2f}" for summary in (min, np.median, max))])
    print_table(["WT5 future, 10 seeds", "Least RMSE", "Median", "Most"], rows)


TABLES = {table.__name__: table for table in (robot, wind, peers, scaling, thinning, seeds)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds robot/ and wind/")
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--cache", type=Path, default=Path(__file__).with_name("results.jsonl"))
    parser.add_argument(
        "--gpboost",
        nargs="+",
        default=["robot medium", "wt5 future"],
        help="the tasks to run GPBoost on, at minutes each",
    )
    arguments = parser.parse_args()
    describe_machine()
    for name in arguments.tables:
        TABLES[name](Jobs(arguments.data, arguments.cache, arguments.gpboost))
