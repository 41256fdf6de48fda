"""Exact methods: the hull, the renewal solver, the RVI family and scoring."""
