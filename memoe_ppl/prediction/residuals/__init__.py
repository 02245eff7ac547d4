"""Each row's place in its predictive law, given the earlier rows of its subject.

`tails` knows the laws, `normal` has the closed form, `sampled` serves every other model, and
`quantiles` chooses between them and gives the normal scores.
"""
