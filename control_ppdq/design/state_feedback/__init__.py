"""Gain schedules for state feedback."""
