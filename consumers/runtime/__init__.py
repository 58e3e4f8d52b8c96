"""What every worker needs: its loop, its session with the log and its checkpoint."""
