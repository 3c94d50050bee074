"""Helpers for all the layers: checks of arguments, numbers as text, atomic files, and the choice of devices."""
