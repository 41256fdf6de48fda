"""Sites whose traffic follows the real daily clock, rather than a Markov chain of hours.

`thresholds` chooses a policy, `figures` measures it exactly, and `bound` certifies how much better
any policy could be. The period is the number of slots after which the clock repeats, and a cycle is
the time from one update of the map to the next.
"""
