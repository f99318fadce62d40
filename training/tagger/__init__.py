"""Taggers for text: their encoders, their training and their folder."""
