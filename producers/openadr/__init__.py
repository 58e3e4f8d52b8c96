"""crb as a VEN: a utility's OpenADR events become contexts."""
