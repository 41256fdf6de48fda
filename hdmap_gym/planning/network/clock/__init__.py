"""Sites whose traffic follows the real daily clock, rather than a Markov chain of hours."""
