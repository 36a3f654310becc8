"""What every kind of validation shares: splits of the rows, and the rules that read a curve of losses."""
