"""The model alone: problems, policies, scenarios, and each formula once."""
