"""The encoder that ties the rows together, and the network that is built around it."""
