"""Positions from all of an observation's paths, with the scene as a map."""
