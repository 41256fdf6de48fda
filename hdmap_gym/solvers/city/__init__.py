"""Sites under a cap: the bound for every city, and the optimum of a small one."""
