"""What a column of readings shows of its sensor: levels, wrapping and outliers."""
