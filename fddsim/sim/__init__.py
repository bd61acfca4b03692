"""The scenario model, the SimPy wiring and the logs."""
