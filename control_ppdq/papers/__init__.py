"""The papers' closed form, degree bounds and lifting."""
