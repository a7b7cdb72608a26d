"""A model as a python-control system: its parameters, connections and simulation."""
