"""The parts that every worker shares: its loop, its session with the log and its checkpoint."""
