"""The start for plain series of levels, trends, seasons, counts and inputs: `exact`."""
