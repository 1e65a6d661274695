"""The script that `stations.py` times the command against: kriging each day, written to NetCDF.

python benchmarks/stations_pykrige.py READINGS OUT BACKEND
"""

import sys

import netCDF4
import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging

readings, out, backend = pd.read_csv(sys.argv[1]), *sys.argv[2:]
axes = {"lat": np.arange(32, 46.1, 0.25), "lon": np.arange(-100, -79.9, 0.25)}
with netCDF4.Dataset(out, "w") as file:
    file.createDimension("time", readings.date.nunique())
    for name, axis in axes.items():
        file.createDimension(name, len(axis))
        file.createVariable(name, "f8", (name,))[:] = axis
    mean, sd = (file.createVariable(name, "f8", ("time", *axes)) for name in ("mean", "sd"))
    for i, (_, day) in enumerate(readings.groupby("date")):
        kriging = OrdinaryKriging(
            day.lon, day.lat, day.tmax_f, "spherical", coordinates_type="geographic"
        )
        mean[i], variance = kriging.execute("grid", axes["lon"], axes["lat"], backend=backend)
        sd[i] = np.sqrt(np.maximum(variance, 0))
