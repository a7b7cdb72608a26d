"""The public system class and builders: a thin front for the other layers."""
