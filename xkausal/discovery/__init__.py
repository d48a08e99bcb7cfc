"""Many tests at a time, for maps and graphs, and what each test of a graph is conditioned on."""
