"""The links among many variables: their search, tests and arrows. docs/graphs.md states the method."""
