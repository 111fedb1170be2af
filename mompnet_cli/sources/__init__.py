"""Sionna, and other people's files."""
