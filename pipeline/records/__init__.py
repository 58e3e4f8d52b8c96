"""What is on record of events and users, as arrays."""
