"""Observers, and their use in output feedback."""
