"""Controllers, each with the proof of its closed loop."""
