"""Simulated subjects, devices, rooms and study protocols."""
