"""The start with labels or an order: an alignment that obeys them."""
