"""The default estimator, which shares evidence between users."""
