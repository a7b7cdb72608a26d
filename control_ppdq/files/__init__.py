"""Results as files. ``docs/files.rst`` defines the format."""
