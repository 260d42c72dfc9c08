"""Induced-L2 analysis and synthesis for linear parameter-varying systems on a grid."""
