"""A Koopman model with its labels: fitting, modes, forecasts and files."""
