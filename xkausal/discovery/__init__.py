"""A graph's search for parents and arrows, and many tests at a time. docs/graphs.md states the method."""
