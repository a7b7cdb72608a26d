"""The one gate that every negative answer passes."""
