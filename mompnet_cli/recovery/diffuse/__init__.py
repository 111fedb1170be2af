"""Scattering that no few paths describe. Start with `scatterer.py`."""
