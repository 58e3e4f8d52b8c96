"""From meter readings and an event calendar to an event log. `reductions` does the work."""
