"""The paper's Laplace-EM. `routine` has its E-step and M-step; read that first."""
