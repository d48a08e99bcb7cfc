"""Labelled results: prepare the fields, run the torch core, and put the labels back."""
