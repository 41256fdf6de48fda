"""Tables, plots and pages: `report` for the runs of a study, and `plan/` for a road network."""
