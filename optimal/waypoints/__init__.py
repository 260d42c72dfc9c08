"""Least-fuel trajectories through waypoints, by linear and mixed-integer programming."""
