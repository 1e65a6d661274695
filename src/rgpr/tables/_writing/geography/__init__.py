"""Where on Earth the maps lie: reference systems, polygons and coastlines."""
