"""Metrics, bounds, baselines and localization."""
