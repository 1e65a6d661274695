"""Long records of one machine or sensor: fitting a curve, predicting, watching and comparing."""
