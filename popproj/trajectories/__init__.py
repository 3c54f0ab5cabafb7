"""One component's trajectories as frames, for a projection system that is not popproj."""
