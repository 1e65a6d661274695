"""From a method's estimate of f to a fitted model that predicts and can be saved."""
