"""Comparison policies and pictures for one site whose traffic is hidden."""
