"""One cause and one effect: Δ, its test, and both by date, by cell and under a referee's changes."""
