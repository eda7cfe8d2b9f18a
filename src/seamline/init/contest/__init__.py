"""The default start without labels: every kind of start competes, and one score chooses."""
