"""Terms and columns to arrays: what is learnt from training rows, and how it is stored."""
