"""The cones in which rows may have to lie, behind one protocol."""
