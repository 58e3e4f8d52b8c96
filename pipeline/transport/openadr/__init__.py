"""A client for an OpenADR 3.1 server (VTN)."""
