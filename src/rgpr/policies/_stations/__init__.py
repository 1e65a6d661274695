"""The policy that keeps a network of stations.

Its thresholds follow from the false alarm rate. Its other constants are round numbers, chosen by
judgement and then adjusted on the networks of `benchmarks/events.py` and on simulated ones.
"""
