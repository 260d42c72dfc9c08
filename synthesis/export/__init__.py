"""Tables and C for flight software."""
