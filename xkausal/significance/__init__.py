"""Surrogates, the choice among them, p- and q-values, intervals, and signs of a false link."""
