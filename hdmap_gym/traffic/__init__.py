"""From a table of counts, or a log of vehicles, to a problem."""
