"""The arguments behind a stability domain."""
