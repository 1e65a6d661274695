"""The variogram and the calibration of a finished run."""

from rgpr._choose.diagnostics import Diagnosis, diagnose, leave_one_out_coverage
from rgpr._choose.readings import Readings
from rgpr.tables._mapping.job import Job


def is_survey(job: Job) -> bool:
    """Do all the run's readings go into one map, so that none could be forecast?"""
    return job.saved is None and job.largest_map == len(job.readings)


def diagnose_run(job: Job, readings: Readings | None = None) -> list[Diagnosis]:
    """One for each value column. A resumed run's variogram can be given its earlier `readings`."""
    given = job.setup, job.plan.design, job.end.tracker
    if is_survey(job):
        coverage = leave_one_out_coverage(job.plan.design, job.end.tracker, job.readings)
        return diagnose(*given, job.readings, coverage, "leaving out each reading")
    source = "the forecasts one step ahead" + " since the run resumed" * (job.saved is not None)
    readings = job.readings if readings is None else readings.in_order()
    return diagnose(*given, readings, job.coverage, source)
