"""Following an autocorrelated record as it arrives: forecasts, and alarms when output changes."""

from rgpr.online._forecast import Forecast, forecast
from rgpr.online._storage import load, save

__all__ = ["Forecast", "forecast", "load", "save"]
