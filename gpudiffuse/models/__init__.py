"""The parts of du/dt + M S(u) = R (u0 - u): operators S, modulators M and constraints R."""
