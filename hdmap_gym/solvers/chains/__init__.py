"""Changing traffic, as a Markov chain of age and traffic state."""
