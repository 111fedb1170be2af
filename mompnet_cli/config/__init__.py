"""Typed Hydra configs."""
