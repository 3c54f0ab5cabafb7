"""Takes trajectories through the engine, step by step."""
