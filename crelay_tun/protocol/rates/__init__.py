"""Rate control: what each rate is worth at each signal, and the rate of each frame."""
