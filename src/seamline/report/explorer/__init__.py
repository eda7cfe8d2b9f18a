"""The part of the page that runs in the browser, where a result is explored and corrected.

`recording` and `recordings` choose the rows that the page carries, `labels` the labels, and
`scripts` hands both over. In the browser, `start.js` says how the scripts beside it fit together.
"""
