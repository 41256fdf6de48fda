"""Scores, comparison policies and pictures for one site in plain sight."""
