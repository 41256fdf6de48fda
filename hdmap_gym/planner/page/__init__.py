"""A plan for a manager: in words, and as one page that needs no network."""
