"""Find faults of a sensor that are no random noise: hot pixels, banding and interference."""
