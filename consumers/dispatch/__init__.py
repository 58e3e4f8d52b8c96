"""The dispatcher: decisions go to an OpenADR server, and its reports come back."""
