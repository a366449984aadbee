"""What the compiled denoisers share: the compiler set-up, vectors, tiles and patches."""
