"""Scores and comparison policies for cities."""
