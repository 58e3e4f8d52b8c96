"""The worker that publishes a decision for each event."""
