"""What a model is: its contract, its settings and its coefficients."""
