"""Selects the users to signal, from a model's scores and under the program's rules."""
