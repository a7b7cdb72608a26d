"""Scheduled H∞ output feedback."""
