"""The market as typed arrays, its power flow, and the proof that a clearing is secure."""
