"""The kinds of basis that a fit can have, behind one protocol."""
