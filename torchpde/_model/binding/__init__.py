"""From a model and one call of it to a problem for the engine."""
