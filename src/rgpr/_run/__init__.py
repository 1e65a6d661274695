"""Driving a window along a stream."""
