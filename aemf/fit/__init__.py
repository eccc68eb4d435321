"""From records to an estimate: descent, restarts, outliers, uncertainty and change times."""
