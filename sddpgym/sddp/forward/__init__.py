"""How trial states are chosen (Forcier and Leclère, section 2.2)."""
