"""The Koopman model: its fit, modes, forecasts and files."""
