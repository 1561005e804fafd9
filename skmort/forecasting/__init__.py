"""Models of an age x year panel, and the forecasts and intervals that they share with the GEE."""
