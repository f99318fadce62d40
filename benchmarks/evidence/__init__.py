"""Accuracy measurements: the tables of docs/evidence.md and docs/ocr.md."""
