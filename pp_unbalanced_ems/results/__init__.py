"""Tables, the run folder, plots and the report."""
