"""Conjugate evidence and best partitions, shared by the initialisers, `exact` and `mcmc`."""
