"""Arrays, impairments, paths and channels, in plain NumPy."""
