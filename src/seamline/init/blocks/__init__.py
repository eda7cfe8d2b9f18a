"""Starts for a few long segments: `autoregression` and `windows`, searched over blocks of rows."""
