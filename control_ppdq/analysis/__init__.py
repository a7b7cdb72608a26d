"""The finders that answer questions about a model."""
