"""One run and its record, studies, workers, statistics and ranking."""
