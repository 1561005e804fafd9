"""Years that are out of line, such as those of a pandemic."""
