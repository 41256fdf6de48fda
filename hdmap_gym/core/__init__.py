"""Plain validated values: problems, policies, scenarios, and their files."""
