"""The likelihood of any program, from its trace."""
