import signal

import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def stations():
    """A wave that drifts past 12 stations on both sides of the date line, for 10 days."""
    random = np.random.default_rng(1)
    lon, lat = np.tile(random.uniform([172, -20], [190, -8], (12, 2)).round(2).T, 10)
    day = np.repeat(np.arange(10), 12)
    temp = 20 + 3 * np.sin(lon / 4 + day / 5) + np.cos(lat / 3) + random.normal(0, 0.2, len(day))
    date = (np.datetime64("2024-03-01") + day).astype(str)
    return pd.DataFrame({"date": date, "lon": lon, "lat": lat, "temp": temp.round(2)})


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """An empty folder to run the command in."""
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
