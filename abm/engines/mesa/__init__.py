"""Real Mesa agents: the plain definition of what rules mean."""
