"""From the user's data to a model. All input is checked here, once."""
