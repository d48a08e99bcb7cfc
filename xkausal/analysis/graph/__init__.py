"""A causal graph with its labels: its nodes, its links, and comparisons between graphs."""
