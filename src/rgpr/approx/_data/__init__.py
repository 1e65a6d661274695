"""A record before it is fitted: checks, scaling, thinning, and scores."""
