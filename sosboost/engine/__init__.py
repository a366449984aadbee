"""Plan the files of a batch, run them, record the results and gate them.

Planning imports no NumPy, so that wrong usage is reported at once.
"""
