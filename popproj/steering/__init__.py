"""Changes a projection's rates before each step, or its stocks after it."""
