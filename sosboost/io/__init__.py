"""Files to pixels and back: `files` reads and writes; `formats` and `publish` need no NumPy."""
