"""Exact methods: the hull, the renewal solvers and the RVI family."""
