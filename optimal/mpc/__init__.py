"""Model predictive control, as one CasADi function that can be flown and exported."""
