"""Steps that the quick method cannot solve: penalties, kinks, poles and several roots."""
