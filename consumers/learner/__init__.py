"""The worker that publishes a model for each epoch."""
