"""Metrics, probes, logs and a program's status."""
