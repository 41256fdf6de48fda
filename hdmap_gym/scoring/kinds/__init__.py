"""Kinds of problem: all that training runs, rankings and reports ask of one."""
