"""The loop of observing, deciding and learning. It does no I/O and reads no clock."""
