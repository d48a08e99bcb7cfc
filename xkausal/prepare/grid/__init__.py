"""Positions, regions, area weights, and cells as features."""
