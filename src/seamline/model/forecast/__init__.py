"""Forecasts: an autoregression for each of the chain's codes, and hazards that switch them."""
