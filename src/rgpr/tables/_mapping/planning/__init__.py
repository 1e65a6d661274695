"""What is settled before any model is fitted: the method, the times, the grid and the limits."""
