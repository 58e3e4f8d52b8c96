"""The functions that `crb` exports: each does what its command does, on paths or frames."""
