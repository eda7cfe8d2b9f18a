# Nothing is logged. It is the default of `fit`.
kind: none
