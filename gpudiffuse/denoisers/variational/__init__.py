"""The methods that minimise an energy, by Chambolle and Pock's primal-dual steps."""
