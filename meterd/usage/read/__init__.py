"""From the files that people send to verified lines."""
