"""Child processes: other programs, and Python workers for codecs and users' functions."""
