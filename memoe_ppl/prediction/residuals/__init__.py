"""Each row's place in its predictive distribution, given the earlier rows of its subject.

`normal` has the closed form, `sampled` serves every other model, and `quantiles` chooses between
them and gives the normal scores.
"""
