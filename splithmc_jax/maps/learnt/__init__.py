"""The learnt map, for ridges and for scales that no layer follows."""
