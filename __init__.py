"""Plumbwatch: unattended deformation monitoring with robotic total stations."""

__version__ = "0.1.0"
