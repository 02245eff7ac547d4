"""Prediction sets, and their calibration."""
