"""One cause and one effect: Δ and its test, as a timeline, as a map, and with robustness checks."""
