"""The sets in which multipliers lie: plain rows, second-order cones and semidefinite cones, behind one protocol."""
