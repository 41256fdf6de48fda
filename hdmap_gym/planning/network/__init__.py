"""Many sites, one budget, and a promise on freshness."""
