"""A plan's page. Start with `page`, which fills it from `words`, `tables` and `pictures`."""
