"""Leica total stations over GeoCOM ASCII."""
