"""People's files: tables, event logs and planning problems."""
