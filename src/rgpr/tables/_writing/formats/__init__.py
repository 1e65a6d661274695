"""The result files. Each module has `writing`, `stored` and `BYTES_PER_NUMBER`."""
