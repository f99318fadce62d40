"""Accuracy measurements: the tables of docs/results.md."""
