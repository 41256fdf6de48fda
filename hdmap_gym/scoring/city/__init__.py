"""Scores, comparison policies and pictures for cities."""
