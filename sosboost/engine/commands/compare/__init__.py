"""`compare`: one batch over a grid of options, and the table, plot and sheet of its results."""
