"""A report on runs. Start at `page`, which gathers the tables and the plots."""
