"""From an agent to a policy, and from a policy to its distance from the optimum."""
